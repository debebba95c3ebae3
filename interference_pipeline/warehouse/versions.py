"""A version: an immutable folder of Parquet with a manifest, named by the hash of its content."""

import datetime as dt
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
from pydantic import BaseModel, ValidationError

from interference_pipeline.errors import WarehouseError, suggest
from interference_pipeline.record import digest, omitted_if
from interference_pipeline.warehouse import files
from interference_pipeline.warehouse.durable import write_text
from interference_pipeline.warehouse.files import FileRecord

FORMAT = 1
MANIFEST = "manifest.json"
SOURCE = "source"
"""The setting that says where and how a file was read. It is left out of a version's hash."""

Json = dict[str, Any]


class StoredRecord(BaseModel, frozen=True):
    """The base of the warehouse's JSON files, each of which says which format it is in."""

    format: int = FORMAT


Model = TypeVar("Model", bound=StoredRecord)


def read_record(file: Path, model: type[Model]) -> Model:
    """Read a JSON record, or raise WarehouseError if it is missing, damaged or too new."""
    try:
        text = file.read_bytes()
        if (number := StoredRecord.model_validate_json(text).format) > FORMAT:
            raise NewerFormat(
                f"{file}: it is in format {number}, and this release reads formats up to {FORMAT}. "
                "Upgrade interference-pipeline. Nothing was changed."
            )
        return model.model_validate_json(text)
    except (OSError, ValidationError):
        raise files.damaged_error(file) from None


def write_record(file: Path, record: StoredRecord) -> None:
    """Write a JSON record whole or not at all."""
    write_text(file, record.model_dump_json(indent=1))


class NewerFormat(WarehouseError):
    """A later release wrote this. Unlike damage, it must never be repaired by writing over it."""


class UpstreamVersion(BaseModel, frozen=True):
    """A version that belongs to another experiment, such as the clusters that a ramp reuses."""

    experiment: str
    asset: str
    version: str
    whole: bool = omitted_if(False)
    """Whether its files were reused as they are, rather than read as an input."""


class Manifest(StoredRecord, frozen=True):
    """What a version was made from, and what it holds."""

    asset: str
    inputs: dict[str, str]
    """The ids of the experiment's own versions that were read, by asset."""
    borrowed: list[UpstreamVersion] = omitted_if([])
    """The versions of other experiments that were read or reused."""
    settings: Json
    facts: Json
    files: dict[str, FileRecord]
    code_version: str
    revision: int = 1
    """The revision of the stage that made it. Like the code's version, it is not hashed."""
    run_id: str
    created: dt.datetime
    content_hash: str = ""

    def compute_hash(self) -> str:
        """The version's id: a hash of its inputs, settings, facts and values."""
        settings = {key: value for key, value in self.settings.items() if key != SOURCE}
        contents = {name: record.content for name, record in self.files.items()}
        upstream = [version.model_dump() for version in self.borrowed]
        return digest([self.asset, self.inputs, settings, self.facts, contents, *upstream])


@dataclass(frozen=True)
class Version:
    """A stored version: its folder and its manifest."""

    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: Path) -> "Version":
        """Read the manifest, and check that it hashes to the folder's name."""
        manifest = read_record(folder / MANIFEST, Manifest)
        if not manifest.compute_hash() == manifest.content_hash == folder.name:
            raise files.damaged_error(folder / MANIFEST)
        return cls(folder, manifest)

    @property
    def id(self) -> str:
        return self.folder.name

    @property
    def facts(self) -> Json:
        return self.manifest.facts

    @property
    def tables(self) -> dict[str, list[str]]:
        """Each table's files. The main table has the asset's name."""
        by_table: dict[str, list[str]] = {}
        for name in sorted(self.manifest.files):
            if name.endswith(".parquet"):
                by_table.setdefault(name.split(".")[0], []).append(name)
        return by_table

    def read(self, table: str | None = None, columns: list[str] | None = None) -> pa.Table:
        """Read one of the version's tables, by default the main one."""
        if (table := table or self.manifest.asset) not in self.tables:
            raise WarehouseError(
                f"{self.folder}: it has no table {table!r}. {suggest(table, self.tables)}"
            )
        parts = ((self.folder / name, self.manifest.files[name]) for name in self.tables[table])
        return pa.concat_tables(files.read_table(*part, columns) for part in parts)

    def read_file(self, name: str) -> bytes:
        """The bytes of one of the version's files, checked against the manifest."""
        return files.read_checked(self.folder / name, self.manifest.files[name])

    def has_expected_sizes(self) -> bool:
        """Whether every file has its recorded size: a check that is quick at any scale."""
        sizes = {self.folder / name: record.size for name, record in self.manifest.files.items()}
        return all(file.is_file() and file.stat().st_size == size for file, size in sizes.items())

    def damaged_files(self) -> list[Path]:
        """The files that are missing, or whose bytes are not those that were recorded."""
        return [self.folder / name for name in self.manifest.files if not self._is_intact(name)]

    def _is_intact(self, name: str) -> bool:
        try:
            self.read_file(name)
        except WarehouseError:
            return False
        return True


@dataclass
class Draft:
    """A version in the making, in a folder that no reader looks in."""

    folder: Path
    files: dict[str, FileRecord] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """How the sources were read. Like `details`, notes are logged with the run and not hashed."""
    details: Json = field(default_factory=dict)

    def write(self, table: str, rows: pa.Table) -> None:
        """Add a table to the draft."""
        self.files[f"{table}.parquet"] = files.write_table(self.folder / f"{table}.parquet", rows)

    def link_files(self, version: Version) -> None:
        """Reuse all of a version's files. Hard links cost no space, and outlast the originals."""
        for file in version.damaged_files():
            raise files.damaged_error(file)
        for name in version.manifest.files:
            try:
                (self.folder / name).hardlink_to(version.folder / name)
            except OSError:
                shutil.copyfile(version.folder / name, self.folder / name)
        self.files |= version.manifest.files

    def write_page(self, name: str, text: str) -> None:
        """Add a text file to the draft."""
        (self.folder / name).write_text(text, encoding="utf-8")
        self.files[name] = files.describe_file(self.folder / name, digest(text))
