"""The folder that holds experiment files and everything generated from them."""

import os
from dataclasses import dataclass
from pathlib import Path

from interference_pipeline.errors import InputError, suggest
from interference_pipeline.inputs.experiment_file import read_settings
from interference_pipeline.spec import NAME_PATTERN, Spark, checked_name
from interference_pipeline.warehouse import durable, versions
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import StoredRecord, UpstreamVersion, Version


@dataclass(frozen=True)
class Home:
    """The paths within a home, and the experiments that it has."""

    path: Path

    @classmethod
    def at(cls, path: str | os.PathLike[str] | None = None) -> "Home":
        """Open the given folder, else INTERFERENCE_HOME, else ./data. Refuse a newer warehouse."""
        folder = Path(path or os.environ.get("INTERFERENCE_HOME") or "data")
        home = cls(folder.expanduser().resolve())
        if home.path.is_file():
            raise InputError(f"{home.path}: a home is a folder, and this is a file. Name a folder.")
        if (stamp := home.warehouse / "format.json").exists():
            versions.read_record(stamp, StoredRecord)
        return home

    @property
    def experiments(self) -> Path:
        return self.path / "experiments"

    @property
    def warehouse(self) -> Path:
        return self.path / "warehouse"

    def experiment_file(self, name: str) -> Path:
        return self.experiments / f"{checked_name(name)}.yaml"

    def exports(self, name: str) -> Path:
        return self.path / "exports" / checked_name(name)

    def cache(self, name: str) -> Path:
        """The folder of an experiment's `AggregateCache`s. It is safe to delete."""
        return self.path / "cache" / checked_name(name)

    def report(self, name: str) -> Path:
        """The report's page. An experiment called index gets a name that spares the index page."""
        suffix = "report.html" if name.lower() == "index" else "html"
        return self.path / "reports" / f"{checked_name(name)}.{suffix}"

    def plan_page(self, name: str) -> Path:
        """The page of the last plan. No experiment's name has a dot, so no report has this one."""
        return self.path / "reports" / f"{checked_name(name)}.plan.html"

    def follow_up(self, name: str) -> Path:
        """The file of an advised follow-up. Its folder is beside `experiments`, so paths hold."""
        return self.path / "follow-ups" / f"{checked_name(name)}.yaml"

    @property
    def index(self) -> Path:
        return self.path / "reports" / "index.html"

    def store(self, name: str) -> Store:
        return Store(self.warehouse / "experiments" / checked_name(name))

    def open_upstream(self, upstream: UpstreamVersion) -> Version:
        """Open another experiment's version."""
        return self.store(upstream.experiment).open(upstream.asset, upstream.version)

    def spark(self) -> Spark:
        """The settings in the home's spark.yaml, or else the defaults."""
        file = self.path / "spark.yaml"
        return read_settings(file, Spark) if file.exists() else Spark()

    def names(self) -> list[str]:
        """Every experiment with a file or with stored versions."""
        with_file = (file.stem for file in self.experiments.glob("*.yaml"))
        with_versions = (log.parent.name for log in self.warehouse.glob("experiments/*/log"))
        return sorted(filter(NAME_PATTERN.fullmatch, {*with_file, *with_versions}))

    def active_names(self) -> list[str]:
        """The experiments that are not retired."""
        return [name for name in self.names() if not self.store(name).is_retired]

    def require_active(self, name: str) -> None:
        """Raise InputError if the experiment is retired."""
        if self.store(name).is_retired:
            raise InputError(
                f"{name} is retired. `interference retire {name} --undo` brings it back."
            )

    def ignored_files(self) -> list[Path]:
        """Files that look like experiments but are not named as one."""
        files = sorted(self.experiments.glob("[!.]*.y*ml"))
        return [f for f in files if f.suffix != ".yaml" or not NAME_PATTERN.fullmatch(f.stem)]

    def require(self, name: str) -> None:
        """Raise InputError unless the experiment has a file or stored versions."""
        if checked_name(name) not in self.names():
            raise self.missing_file_error(name)

    def missing_file_error(self, name: str) -> InputError:
        """The error to raise for an experiment that has no file, with the likeliest cure."""
        if self.store(name).launch():
            return InputError(
                f"{self.experiment_file(name)}: {name} is launched, but its file is missing. "
                f"Restore it; {self.store(name).folder / 'launch.json'} has the settings at "
                "launch."
            )
        others = [other for other in self.names() if other != name]
        hint = f"{suggest(name, others)} " if others else ""
        retire = f" If it is gone for good, run `interference retire {name}`."
        return InputError(
            f"{self.experiment_file(name)}: there is no such experiment file. "
            f"{hint}`interference init {name} --graph FILE` "
            f"writes one, and --home names another home.{retire if name in self.names() else ''}"
        )

    def publish(self, page: Path, text: str) -> None:
        """Write a page into a folder that all experiments share, unless it is unchanged."""
        if not page.exists() or page.read_bytes() != text.encode():
            with durable.locked(self.path / "runs" / "reports.lock", "the reports"):
                durable.remove_partials(page.parent)
                durable.write_text(page, text)

    def write_format_file(self) -> None:
        """Mark the warehouse with its format before anything else is written to it."""
        if not (stamp := self.warehouse / "format.json").exists():
            with durable.locked(self.warehouse / "lock", "the warehouse"):
                durable.write_text(stamp, StoredRecord().model_dump_json())
