"""One experiment's part of the warehouse: its versions, their log, and its launch record."""

import datetime as dt
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from interference_pipeline.errors import WarehouseError, suggest
from interference_pipeline.warehouse import durable, versions
from interference_pipeline.warehouse.versions import Draft, Json, Manifest, Stamped, Version


class Entry(Stamped, frozen=True):
    """A line of an asset's log: from this run on, this version was the current one."""

    version: str
    recipe: str
    """The hash of all that went in. A later run with the same recipe reuses the version."""
    revision: int = 1
    """Of the stage, which may have given the same version as an earlier one did."""
    settings: Json
    sources: str
    """The hash of the source files' sizes and times."""
    notes: list[str]
    details: Json
    run_id: str
    at: dt.datetime


class Launch(Stamped, frozen=True):
    versions: dict[str, str]
    experiment: Json
    """The settings that the file spelled out, with the seed and `baseline_days` filled in."""
    forced: bool
    run_id: str
    at: dt.datetime


class Retirement(Stamped, frozen=True):
    at: dt.datetime


@dataclass(frozen=True)
class Store:
    folder: Path

    @property
    def name(self) -> str:
        return self.folder.name

    @contextmanager
    def exclusive(self) -> Iterator[Path]:
        """Lock out other writers, and give a scratch folder. Readers need no lock."""
        scratch = self.folder / "scratch"
        with durable.locked(self.folder / "lock", f"another run of {self.name}"):
            try:
                shutil.rmtree(scratch, ignore_errors=True)
                for folder in (self.folder, *self.folder.glob("*/"), *self.folder.glob("log/*/")):
                    durable.sweep(folder)
                with durable.writing(self.folder):
                    scratch.mkdir(exist_ok=True)
                    yield scratch
            finally:
                shutil.rmtree(scratch, ignore_errors=True)

    def new_draft(self) -> Draft:
        folder = self.folder / "scratch" / uuid.uuid4().hex
        folder.mkdir()
        return Draft(folder)

    def commit(self, draft: Draft, manifest: Manifest) -> Version:
        """A version that is already stored stays as it is, unless it is damaged."""
        manifest = manifest.model_copy(update={"content_hash": manifest.hashed()})
        stored = self.find(manifest.asset, manifest.content_hash)
        if stored and not stored.damaged_files():
            return stored
        text = manifest.model_dump_json(indent=1)
        (draft.folder / versions.MANIFEST).write_text(text, encoding="utf-8")
        target = self.folder / manifest.asset / manifest.content_hash
        durable.move_into_place(draft.folder, target)
        return Version.open(target)

    def record(self, asset: str, entry: Entry) -> None:
        number = max((int(file.stem) for file in self._log_files(asset)), default=0) + 1
        versions.write_record(self.folder / "log" / asset / f"{number:06}.json", entry)

    def log(self, asset: str) -> list[Entry]:
        """Oldest first."""
        return [versions.read_record(file, Entry) for file in self._log_files(asset)]

    def latest(self, asset: str) -> Entry | None:
        return versions.read_record(log[-1], Entry) if (log := self._log_files(asset)) else None

    def current_id(self, asset: str) -> str | None:
        if (launch := self.launch()) and asset in launch.versions:
            return launch.versions[asset]
        return entry.version if (entry := self.latest(asset)) else None

    def current(self, asset: str) -> Version | None:
        """The pinned version after launch, and otherwise the last that was materialized."""
        return self.open(asset, version) if (version := self.current_id(asset)) else None

    def open(self, asset: str, version: str) -> Version:
        return Version.open(self.folder / asset / version)

    def find(self, asset: str, version: str) -> Version | None:
        """None if it was pruned or does not look whole."""
        try:
            found = self.open(asset, version)
        except versions.NewerFormat:
            raise
        except WarehouseError:
            return None
        return found if found.looks_whole() else None

    def resolve(self, asset: str, version: str | None) -> Version:
        """The current version, or the one whose hash starts so."""
        if asset not in self.assets():
            raise WarehouseError(
                f"{self.name} has no stored {asset!r}. If it is an asset, `interference design` "
                f"or `analyze` makes it. Otherwise: {suggest(asset, self.assets())}"
            )
        stored = self.version_ids(asset)
        matches = [v for v in stored if v.startswith(version or self.current_id(asset) or "?")]
        if len(matches) != 1:
            raise WarehouseError(
                f"{self.name}: {version or 'current'!r} is not one stored version of {asset}. "
                f"`interference history {self.name}` lists them."
            )
        return self.open(asset, matches[0])

    def assets(self) -> list[str]:
        return sorted(folder.name for folder in self.folder.glob("log/*/"))

    def version_ids(self, asset: str) -> list[str]:
        return sorted(folder.name for folder in (self.folder / asset).glob("[0-9a-f]*/"))

    def launch(self) -> Launch | None:
        file = self.folder / "launch.json"
        return versions.read_record(file, Launch) if file.exists() else None

    def pin(self, launch: Launch) -> None:
        versions.write_record(self.folder / "launch.json", launch)

    @property
    def is_launched(self) -> bool:
        """Even if the record of it is damaged."""
        return (self.folder / "launch.json").exists()

    @property
    def is_retired(self) -> bool:
        return (self.folder / "retired.json").exists()

    def retire(self, retirement: Retirement) -> None:
        versions.write_record(self.folder / "retired.json", retirement)

    def bring_back(self) -> None:
        (self.folder / "retired.json").unlink(missing_ok=True)

    def _log_files(self, asset: str) -> list[Path]:
        return sorted((self.folder / "log" / asset).glob("[0-9]*.json"))
