"""What the experiment commands share: opening a home, running a job, and loading engines."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from interference_pipeline.cli.output import note, showing_progress
from interference_pipeline.engines.choice import Engines
from interference_pipeline.warehouse.catalog import refresh_catalog
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Store

DESIGN_READERS = ("graph_snapshot", "baseline_activity", "balanced_clusters")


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
    """Run the job that the UI runs, say how its files were read, and give its warnings."""
    home.require(name)
    with showing_progress():
        from interference_pipeline.orchestration.instance import run_job

        warnings = run_job(home, job, name, ops=ops, only=only)
    if not quiet:
        note(_reading_notes(home.store(name), job, only))
    return warnings


def _reading_notes(store: Store, job: str, only: Sequence[str] | None) -> list[str]:
    if job == "analyze_experiment":
        inputs = store.resolve("interference_test", None).manifest.inputs
        assets: list[str] = [asset for asset in ("outcomes", "exposures") if asset in inputs]
    else:
        # A launched design is pinned, so no file was read.
        assets = [] if store.launch() else list(only or DESIGN_READERS)
    return [text for asset in assets if (entry := store.latest(asset)) for text in entry.notes]


@contextmanager
def working(home: Home) -> Iterator[Engines]:
    """For work that is not a job."""
    with showing_progress(), closing(Engines(home.spark)) as engines:
        yield engines
