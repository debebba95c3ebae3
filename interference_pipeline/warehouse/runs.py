"""How an experiment's latest runs ended, and what has been announced. No result depends on this."""

import datetime as dt
from collections.abc import Callable
from pathlib import Path

from interference_pipeline.errors import WarehouseError
from interference_pipeline.record import Record
from interference_pipeline.warehouse import durable, versions
from interference_pipeline.warehouse.home import Home


class Failure(Record):
    """A step's latest failure."""

    job: str
    """Which job failed: design, launch or analysis."""
    message: str
    at: dt.datetime

    def __str__(self) -> str:
        return f"The last {self.job} failed, on {self.at:%Y-%m-%d at %H:%M} UTC: {self.message}"


class RunState(versions.StoredRecord, frozen=True):
    """The content of runs/NAME/last.json."""

    last_at: dt.datetime | None = None
    last_id: str | None = None
    failures: dict[str, Failure] = {}
    """Each step's failure, until that step next succeeds."""
    announced: dict[str, list[str]] = {}
    """By event: the hashes of the addresses that were notified of it."""

    @property
    def failure(self) -> Failure | None:
        """The latest of the failures that still stand."""
        return max(self.failures.values(), key=lambda failure: failure.at, default=None)


def read_runs(home: Home, name: str) -> RunState:
    """The experiment's run state, which is empty if its file is missing or damaged."""
    try:
        return versions.read_record(_file(home, name), RunState)
    except versions.NewerFormat:
        raise
    except WarehouseError:
        return RunState()


def update_runs(home: Home, name: str, change: Callable[[RunState], dict[str, object]]) -> None:
    """Update the run state under a lock. `change` returns the fields to replace."""
    file = _file(home, name)
    with durable.locked(file.with_name("lock"), f"the record of {name}'s runs"):
        durable.remove_partials(file.parent)
        runs = read_runs(home, name)
        if (new_runs := runs.model_copy(update=change(runs))) != runs:
            versions.write_record(file, new_runs)


def _file(home: Home, name: str) -> Path:
    return home.path / "runs" / home.store(name).name / "last.json"
