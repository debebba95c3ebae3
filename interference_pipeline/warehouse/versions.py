"""A version: an immutable folder of Parquet with a manifest, named by the hash of its content."""

import datetime as dt
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
from pydantic import BaseModel, ValidationError

from interference_pipeline.errors import WarehouseError, suggest
from interference_pipeline.record import omitted_if
from interference_pipeline.warehouse import files
from interference_pipeline.warehouse.durable import write_text
from interference_pipeline.warehouse.files import FileRecord

FORMAT = 1
MANIFEST = "manifest.json"
SOURCE = "source"
"""The setting that says where and how a file was read. What was read is hashed; this is not."""

Json = dict[str, Any]


class Stamped(BaseModel, frozen=True):
    """Every stored record says which format it is in."""

    format: int = FORMAT


Model = TypeVar("Model", bound=Stamped)


def read_record(file: Path, model: type[Model]) -> Model:
    try:
        text = file.read_bytes()
        if (found := Stamped.model_validate_json(text).format) > FORMAT:
            raise NewerFormat(
                f"{file}: it is in format {found}, and this release reads formats up to {FORMAT}. "
                "Upgrade interference-pipeline. Nothing was changed."
            )
        return model.model_validate_json(text)
    except (OSError, ValidationError):
        raise files.damaged(file) from None


def write_record(file: Path, record: Stamped) -> None:
    write_text(file, record.model_dump_json(indent=1))


class NewerFormat(WarehouseError):
    """Unlike damage, this must never be repaired by writing over it."""


class Loan(BaseModel, frozen=True):
    """A version of another experiment's."""

    experiment: str
    asset: str
    version: str
    whole: bool = omitted_if(False)
    """Whether it was taken as it is, rather than read."""


class Manifest(Stamped, frozen=True):
    asset: str
    inputs: dict[str, str]
    borrowed: list[Loan] = omitted_if([])
    settings: Json
    facts: Json
    files: dict[str, FileRecord]
    code_version: str
    revision: int = 1
    """Of the stage that made it. Like the code's version, it is not hashed."""
    run_id: str
    created: dt.datetime
    content_hash: str = ""

    def hashed(self) -> str:
        settings = {key: value for key, value in self.settings.items() if key != SOURCE}
        contents = {name: record.content for name, record in self.files.items()}
        loans = [loan.model_dump() for loan in self.borrowed]
        return files.digest([self.asset, self.inputs, settings, self.facts, contents, *loans])


@dataclass(frozen=True)
class Version:
    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: Path) -> "Version":
        manifest = read_record(folder / MANIFEST, Manifest)
        if not manifest.hashed() == manifest.content_hash == folder.name:
            raise files.damaged(folder / MANIFEST)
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
        found: dict[str, list[str]] = {}
        for name in sorted(self.manifest.files):
            if name.endswith(".parquet"):
                found.setdefault(name.split(".")[0], []).append(name)
        return found

    def read(self, table: str | None = None, columns: list[str] | None = None) -> pa.Table:
        if (table := table or self.manifest.asset) not in self.tables:
            raise WarehouseError(
                f"{self.folder}: it has no table {table!r}. {suggest(table, self.tables)}"
            )
        parts = ((self.folder / name, self.manifest.files[name]) for name in self.tables[table])
        return pa.concat_tables(files.read_table(*part, columns) for part in parts)

    def read_file(self, name: str) -> bytes:
        return files.read_checked(self.folder / name, self.manifest.files[name])

    def looks_whole(self) -> bool:
        """By sizes alone, which is quick at any scale. Reading a file checks its bytes."""
        sizes = {self.folder / name: record.size for name, record in self.manifest.files.items()}
        return all(file.is_file() and file.stat().st_size == size for file, size in sizes.items())

    def damaged_files(self) -> list[Path]:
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
    """How the sources were read. Like `details`, this is logged with the run and not hashed."""
    details: Json = field(default_factory=dict)

    def write(self, table: str, rows: pa.Table) -> None:
        self.files[f"{table}.parquet"] = files.write_table(self.folder / f"{table}.parquet", rows)

    def take(self, version: Version) -> None:
        """All of its files. Links cost no space, and outlast the original's removal."""
        for file in version.damaged_files():
            raise files.damaged(file)
        for name in version.manifest.files:
            try:
                (self.folder / name).hardlink_to(version.folder / name)
            except OSError:
                shutil.copyfile(version.folder / name, self.folder / name)
        self.files |= version.manifest.files

    def write_page(self, name: str, text: str) -> None:
        self.files[name] = files.write_page(self.folder / name, text)
