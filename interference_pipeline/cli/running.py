"""What the experiment commands share: opening a home, running a job, and loading engines."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from interference_pipeline.cli.output import showing_progress
from interference_pipeline.engines.choice import Engines
from interference_pipeline.warehouse.catalog import refresh_catalog
from interference_pipeline.warehouse.home import Home


@contextmanager
def opened(path: Path | None) -> Iterator[Home]:
    """Afterwards the catalog is brought up to date, which repairs it if the home has moved."""
    home = Home.at(path)
    yield home
    refresh_catalog(home)


def run(
    home: Home,
    job: str,
    name: str,
    *,
    ops: dict[str, Any] | None = None,
    only: Sequence[str] | None = None,
    quiet: bool = False,
) -> list[str]:
    """Run the job that the UI runs, and give its warnings."""
    home.require(name)
    with showing_progress(quiet=quiet):
        from interference_pipeline.orchestration.instance import run_job

        return run_job(home, job, name, ops=ops, only=only)


@contextmanager
def working(home: Home) -> Iterator[Engines]:
    """For work that is not a job."""
    with showing_progress(), closing(Engines(home.spark)) as engines:
        yield engines
