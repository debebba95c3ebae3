"""Everything that the report shows. No unit's id is among the data."""

import datetime as dt
from typing import Any

from pydantic import SerializeAsAny

from interference_pipeline.checks.balance import Comparison
from interference_pipeline.choices import Test
from interference_pipeline.design.assignment import CellSizes
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check, Interval
from interference_pipeline.networks.kinds import kind_of_stats
from interference_pipeline.networks.stats import ClusterStats, NetworkStats
from interference_pipeline.networks.wording import Wording
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.simulation.planning import Power


class DesignFacts(Record):
    """What is said of a design, in the report and by `interference design`."""

    version: str
    """The version of the assignment."""
    graph: NetworkStats
    clusters: SerializeAsAny[ClusterStats]
    strata: int
    cells: CellSizes
    metric: str | None
    """The primary metric, if its baseline is what `power` was measured on."""
    power: Power
    test: Test
    """The test that is to give the verdict."""
    alpha: float
    hopeless: bool
    """Whether `test` could detect only a spillover too large to expect."""
    assumptions: list[str]
    checks: list[Check]
    warnings: list[str]
    lineage: list[str] = []
    """What the design takes from other experiments, in words."""
    notes: list[str] = omitted_if([])
    """What the clustering left out of the network."""

    @property
    def wording(self) -> Wording:
        """The words for the design's kind of network."""
        return kind_of_stats(self.graph).wording

    @property
    def can_detect(self) -> bool:
        """Whether an effect of the kind that the design is for could be detected at any size."""
        return bool(self.power.launch if self.cells.has_one_arm else self.power.detectable)


class DayMean(Record):
    """The primary metric in one cell on one day."""

    day: dt.date
    arm: str
    variant: str
    units: int
    value: float


class FollowUp(Record):
    """The experiment file of the test by cluster that a result advises."""

    name: str
    text: str


class ReportData(Record):
    """All that the page is rendered from."""

    name: str
    experiment: dict[str, Any]
    launched: str | None
    forced: bool
    design: DesignFacts
    sizes: list[int]
    balance: list[Comparison]
    look: Look | None
    looks: dict[str, Interval]
    """The primary metric's Δ′ or, with one arm, its launch effect, by the last day of each look."""
    by_day: list[DayMean]
    """The primary metric by day and cell."""
    versions: dict[str, str]
    follow_up: FollowUp | None
