"""What the experiment commands share: opening a home, running a job, and loading engines."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from interference_pipeline.cli.output import progress_display
from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import WarehouseError
from interference_pipeline.lifecycle.operations.status import refresh_index
from interference_pipeline.warehouse.catalog import refresh_catalog
from interference_pipeline.warehouse.home import Home


@contextmanager
def open_home(path: Path | None, require: str | None = None) -> Iterator[Home]:
    """Open a home for a command, and refuse it if it lacks the experiment named by `require`.

    Afterwards the catalog and the index are brought up to date, as a moved home needs.
    """
    home = Home.at(path)
    if require is not None:
        home.require(require)
    yield home
    refresh_catalog(home)
    # A home that cannot be written can still be read.
    with suppress(WarehouseError):
        refresh_index(home)


def run(home: Home, job: str, name: str, *, quiet: bool = False, **options: Any) -> list[str]:
    """Run the job that the UI runs, and return its warnings. `options` go to `run_job`."""
    home.require(name)
    with progress_display(quiet=quiet):
        from interference_pipeline.orchestration.instance import run_job

        return run_job(home, job, name, **options)


@contextmanager
def open_engines(home: Home, *, quiet: bool = False) -> Iterator[Engines]:
    """Give the engines, and show progress, for work that is not a Dagster job."""
    with progress_display(quiet=quiet), closing(Engines(home.spark)) as engines:
        yield engines
