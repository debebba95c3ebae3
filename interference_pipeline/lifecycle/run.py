"""An experiment as it stands now: its settings, its stored versions and its launch."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from interference_pipeline.errors import DesignError, NotReady
from interference_pipeline.lifecycle.launch_rules import load_experiment
from interference_pipeline.networks.graph import BEST_NEEDS_MEMORY
from interference_pipeline.spec import Design, Experiment
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import LaunchRecord, Store


@dataclass(frozen=True)
class RunContext:
    """One experiment's settings, store and launch record. To write, get it from `locked_run`."""

    home: Home
    store: Store
    spec: Experiment
    launch: LaunchRecord | None
    id: str = ""

    @classmethod
    def of(cls, home: Home, name: str, run_id: str = "") -> "RunContext":
        store = home.store(name)
        launch = store.launch()
        return cls(home, store, load_experiment(home, name, launch), launch, run_id)

    @property
    def name(self) -> str:
        return self.store.name

    @property
    def seed(self) -> int:
        assert self.spec.seed is not None
        return self.spec.seed

    @property
    def baseline_days(self) -> int:
        assert self.spec.baseline_days is not None
        return self.spec.baseline_days

    def require_analyzable(self) -> None:
        """Raise NotReady unless the experiment is launched and names its activity."""
        if not self.launch:
            raise NotReady(
                f"{self.name} is not launched, so there is nothing to analyze. Run `interference "
                f"launch {self.name}` first."
            )
        if not self.spec.activity:
            raise NotReady(
                f"{self.home.experiment_file(self.name)} names no activity to analyze. Add "
                "`activity` and `metrics`."
            )


@contextmanager
def locked_run(home: Home, name: str, run_id: str = "") -> Iterator[RunContext]:
    """Lock the experiment, then read its launch record, so that no stage can slip past a launch."""
    home.require(name)
    home.require_active(name)
    home.write_format_file()
    with home.store(name).exclusive():
        yield RunContext.of(home, name, run_id)


def resolved_design(spec: Experiment) -> Design:
    """The design settings, with the clustering method that the engine implies filled in."""
    design = spec.design
    if spec.engine == "spark" and design.method == "best":
        raise DesignError(BEST_NEEDS_MEMORY)
    if design.clusters_file:
        return design
    default = "reldg" if spec.engine == "spark" else "best"
    return design.model_copy(update={"method": design.method or default})


def now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)
