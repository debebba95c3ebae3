"""One experiment's part of the warehouse: its versions, their log, and its launch record."""

import datetime as dt
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from interference_pipeline.errors import WarehouseError, suggest
from interference_pipeline.warehouse import durable, versions
from interference_pipeline.warehouse.versions import Draft, Json, Manifest, StoredRecord, Version


class LogEntry(StoredRecord, frozen=True):
    """A line of an asset's log: from this run on, this version was the current one."""

    version: str
    recipe: str
    """The hash of all that went in. A later run with the same recipe reuses the version."""
    revision: int = 1
    """The stage's revision, which may have given the same version as an earlier one did."""
    settings: Json
    sources: str
    """The hash of the source files' sizes and times."""
    notes: list[str]
    details: Json
    run_id: str
    at: dt.datetime


class LaunchRecord(StoredRecord, frozen=True):
    """The content of launch.json: the versions that a launch pinned, by asset, and its settings."""

    versions: dict[str, str]
    experiment: Json
    """The settings that the file spelled out, with the seed and `baseline_days` filled in."""
    forced: bool
    run_id: str
    at: dt.datetime


class RetirementRecord(StoredRecord, frozen=True):
    """The content of retired.json."""

    at: dt.datetime


@dataclass(frozen=True)
class Store:
    """The folder of one experiment's versions. Writing to it needs the lock of `exclusive`."""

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
                    durable.remove_partials(folder)
                with durable.explain_write_errors(self.folder):
                    scratch.mkdir(exist_ok=True)
                    yield scratch
            finally:
                shutil.rmtree(scratch, ignore_errors=True)

    def linked_copy(self, parent: Path) -> "Store":
        """A store in `parent` with links to this one's files. Writing there changes none."""
        copy = Store(parent / self.name)
        if self.folder.exists():
            private = shutil.ignore_patterns("scratch", "lock", ".*")
            shutil.copytree(self.folder, copy.folder, ignore=private, copy_function=os.symlink)
        (copy.folder / "scratch").mkdir(parents=True)
        return copy

    def new_draft(self) -> Draft:
        """An empty draft in the scratch folder."""
        folder = self.folder / "scratch" / uuid.uuid4().hex
        folder.mkdir()
        return Draft(folder)

    def commit(self, draft: Draft, manifest: Manifest) -> Version:
        """Store a draft as a version. One that is stored already stays, unless it is damaged."""
        manifest = manifest.model_copy(update={"content_hash": manifest.compute_hash()})
        version = self.find(manifest.asset, manifest.content_hash)
        if version and not version.damaged_files():
            return version
        text = manifest.model_dump_json(indent=1)
        (draft.folder / versions.MANIFEST).write_text(text, encoding="utf-8")
        target = self.folder / manifest.asset / manifest.content_hash
        durable.move_into_place(draft.folder, target)
        return Version.open(target)

    def record(self, asset: str, entry: LogEntry) -> None:
        """Append an entry to the asset's log."""
        number = max((int(file.stem) for file in self._log_files(asset)), default=0) + 1
        versions.write_record(self.folder / "log" / asset / f"{number:06}.json", entry)

    def log(self, asset: str) -> list[LogEntry]:
        """The asset's log, oldest entry first."""
        return [versions.read_record(file, LogEntry) for file in self._log_files(asset)]

    def latest(self, asset: str) -> LogEntry | None:
        """The last entry of the asset's log, if it has any."""
        return versions.read_record(log[-1], LogEntry) if (log := self._log_files(asset)) else None

    def current_id(self, asset: str) -> str | None:
        """The id of the version that `current` gives."""
        if (launch := self.launch()) and asset in launch.versions:
            return launch.versions[asset]
        return entry.version if (entry := self.latest(asset)) else None

    def current(self, asset: str) -> Version | None:
        """The pinned version after launch, and otherwise the last that was materialized."""
        return self.open(asset, version) if (version := self.current_id(asset)) else None

    def open(self, asset: str, version: str) -> Version:
        """Open a version, or raise WarehouseError if its manifest is missing or damaged."""
        return Version.open(self.folder / asset / version)

    def find(self, asset: str, version: str) -> Version | None:
        """Open a version, or return None if it was pruned or a file of it has the wrong size."""
        try:
            result = self.open(asset, version)
        except versions.NewerFormat:
            raise
        except WarehouseError:
            return None
        return result if result.has_expected_sizes() else None

    def resolve(self, asset: str, version: str | None) -> Version:
        """Open the version whose id starts with `version`, or by default the current one."""
        if asset not in self.assets():
            raise WarehouseError(
                f"{self.name} has no stored {asset!r}. If it is an asset, `interference design` "
                f"or `analyze` makes it. Otherwise: {suggest(asset, self.assets())}"
            )
        ids = self.version_ids(asset)
        matches = [v for v in ids if v.startswith(version or self.current_id(asset) or "?")]
        if len(matches) != 1:
            raise WarehouseError(
                f"{self.name}: {version or 'current'!r} is not one stored version of {asset}. "
                f"`interference history {self.name}` lists them."
            )
        return self.open(asset, matches[0])

    def assets(self) -> list[str]:
        """The assets that have a log."""
        return sorted(folder.name for folder in self.folder.glob("log/*/"))

    def version_ids(self, asset: str) -> list[str]:
        return sorted(folder.name for folder in (self.folder / asset).glob("[0-9a-f]*/"))

    def launch(self) -> LaunchRecord | None:
        """The launch record, or None before the launch."""
        file = self.folder / "launch.json"
        return versions.read_record(file, LaunchRecord) if file.exists() else None

    def pin(self, launch: LaunchRecord) -> None:
        """Write the launch record, which freezes the versions that it names."""
        versions.write_record(self.folder / "launch.json", launch)

    @property
    def is_launched(self) -> bool:
        """Whether there is a launch record, even a damaged one."""
        return (self.folder / "launch.json").exists()

    @property
    def is_retired(self) -> bool:
        return (self.folder / "retired.json").exists()

    def retire(self, retirement: RetirementRecord) -> None:
        versions.write_record(self.folder / "retired.json", retirement)

    def unretire(self) -> None:
        (self.folder / "retired.json").unlink(missing_ok=True)

    def _log_files(self, asset: str) -> list[Path]:
        return sorted((self.folder / "log" / asset).glob("[0-9]*.json"))
