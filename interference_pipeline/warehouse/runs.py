"""How an experiment's latest runs ended, and what has been announced. Nothing else rests on it."""

import datetime as dt
from collections.abc import Callable
from pathlib import Path

from interference_pipeline.errors import WarehouseError
from interference_pipeline.record import Record
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import NewerFormat, Stamped, read_record, write_record


class Failure(Record):
    job: str
    """design, launch or analysis."""
    message: str
    at: dt.datetime

    def __str__(self) -> str:
        return f"The last {self.job} failed, on {self.at:%Y-%m-%d at %H:%M} UTC: {self.message}"


class Runs(Stamped, frozen=True):
    last_at: dt.datetime | None = None
    last_id: str | None = None
    failures: dict[str, Failure] = {}
    """By step, until that step next succeeds."""
    announced: dict[str, list[str]] = {}
    """By event: the hashes of the addresses that have had it."""

    @property
    def failure(self) -> Failure | None:
        return max(self.failures.values(), key=lambda failure: failure.at, default=None)


def read_runs(home: Home, name: str) -> Runs:
    try:
        return read_record(_file(home, name), Runs)
    except NewerFormat:
        raise
    except WarehouseError:
        return Runs()


def update_runs(home: Home, name: str, change: Callable[[Runs], dict[str, object]]) -> None:
    """`change` gives the fields to replace, and runs under a lock."""
    file = _file(home, name)
    with durable.locked(file.with_name("lock"), f"the record of {name}'s runs"):
        durable.sweep(file.parent)
        runs = read_runs(home, name)
        if (changed := runs.model_copy(update=change(runs))) != runs:
            write_record(file, changed)


def _file(home: Home, name: str) -> Path:
    return home.path / "runs" / home.store(name).name / "last.json"
