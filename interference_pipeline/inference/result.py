"""What a test gives back. A figure that the data does not allow is None."""

import datetime as dt
from typing import Literal

from interference_pipeline.choices import Adjustment, LaunchTo, Method, Rule
from interference_pipeline.design.cells import BOTH_ARMS, Arm
from interference_pipeline.networks.market import Sides
from interference_pipeline.record import Record, omitted_if

Status = Literal["ok", "constant", "empty", "invalid"]
Verdict = Literal["detected", "not_detected", "interim", "early_alarm", "untestable"]
Conclusion = Literal["biased", "close_enough", "inconclusive", "check_failed"]
Pattern = Literal[
    "straight",
    "treated_pairs",
    "untreated_only",
    "differs_by_variant",
    "grows_with_friends",
    "saturates",
    "tips",
    "grows_with_baseline",
    "from_popular_friends",
]
Doubt = Literal[
    "fit_fails", "reaches_further", "ends_unseen", "few_events", "not_in_graph", "graph_drifted"
]


class Interval(Record):
    """An estimate with its 1 − α confidence interval."""

    estimate: float
    std_error: float
    low: float
    high: float
    relative: float | None = None
    """The estimate over the size of the control mean, which is taken as known.

    For `launch` and `table_launch` it is over `untreated_mean`, whose error the bounds allow for.
    """
    relative_low: float | None = None
    relative_high: float | None = None


class Effects(Record):
    """What the experiment measured and, from `spillover` on, what models make of it."""

    unit: Interval | None = None
    """The unit arm's effect: what an ordinary A/B test reports."""
    cluster: Interval | None = None
    """The cluster arm's effect."""
    delta: Interval | None = None
    """Δ′: the unit arm's effect less the cluster arm's."""
    spillover: Interval | None = None
    """The linear model's γ, by the verdict's test: the effect of treating all neighbours."""
    launch: Interval | None = None
    """The effect of treating everyone, averaged over the shapes of spillover that fit the data."""
    bias: Interval | None = None
    """The ordinary A/B test's effect, or else the cluster arm's, less the launch effect."""
    linear_launch: Interval | None = None
    """The launch effect if outcomes move in step with the treated share of neighbours."""
    table_launch: Interval | None = None
    """The effect of treating a table's units alone, where they are only part of the graph."""
    table_bias: Interval | None = None
    """The ordinary A/B test's effect less that."""
    market_launch: Interval | None = omitted_if(None)
    """In a market: `launch`, summed over the result's `market_units`. A ratio has none."""
    cannibalized: Interval | None = omitted_if(None)
    """In a market: `bias` over the plain difference, if that is clear: what rivals lose of it."""

    @property
    def lead(self) -> Interval:
        """The plain difference that a launch is set against: the unit arm's, if there is one."""
        found = self.unit or self.cluster
        assert found
        return found


class ShapePoint(Record):
    """The units of one variant with a like share of treated neighbours, made like all units."""

    variant: str
    share: float
    units: int
    mean: float
    low: float
    high: float


class Shape(Record):
    """How the outcome follows the treated share of neighbours."""

    patterns: list[Pattern]
    """Those that the data shows clearly. With no clear spillover there are none."""
    doubts: list[Doubt]
    """Why the launch effect's interval may not hold. Each is among the result's warnings too."""
    points: list[ShapePoint]
    control_curve: list[float]
    """The fitted mean at even steps of the share, from 0 to 1."""
    treatment_curve: list[float]


class SpilloverTest(Record):
    """One test's estimate of γ."""

    spillover: float
    std_error: float
    p_value: float
    low: float
    high: float
    exact: bool = False
    """Whether the p-value rests on redrawn neighbours, the normal approximation being unsafe."""


class StratumRow(Record):
    """One stratum's part in Δ′, with the baseline's slopes taken as known."""

    stratum: str
    clusters: int
    units: int
    weight: float
    unit_effect: float
    cluster_effect: float
    delta: float
    std_error: float
    low: float
    high: float


class CellMean(Record):
    """The metric in one arm and variant: capped, over weighted strata, and not adjusted."""

    arm: str
    variant: str
    units: int
    mean: float


class PhaseEffect(Record):
    """The lead arm's effect on one phase's days, in the units that were enrolled by then."""

    experiment: str
    first_day: dt.date
    last_day: dt.date
    treated_share: float
    """Of all the graph's units."""
    units: int
    effect: Interval | None
    change: Interval | None = None
    """For the units of the phase before: their effect in this phase, less that in that one."""
    p_value: float | None = None
    """Of no such change, after Holm's correction over the phases."""


class Ramp(Record):
    """Whether the effect moved from one phase to the next."""

    phases: list[PhaseEffect]
    p_value: float | None = None
    """The least of the phases', after Holm's correction again for a secondary metric."""
    moved: bool | None = None
    """None while interim, or if no change could be tested."""
    problems: list[str] = []
    """Why a change was not tested."""


class Check(Record):
    """One check of a design or of its data."""

    name: str
    status: Literal["pass", "warn", "fail"]
    message: str
    ids: list[str] = []
    """The first units at fault. The report leaves them out."""
    metrics: list[str] = omitted_if([])
    """If it failed for some metrics only: their names. The other metrics' results stand."""

    def bears_on(self, metric: str) -> bool:
        return not self.metrics or metric in self.metrics


class Result(Record):
    """The test of one metric."""

    verdict: Verdict
    """detected or not_detected; before the end, interim or early_alarm; or else untestable."""
    conclusion: Conclusion | None = None
    """biased, close_enough, inconclusive or check_failed; None while interim or untestable."""
    status: Status = "ok"
    """ok, or why the metric allows no estimate: constant, empty or invalid."""
    problem: str | None = None
    """Why it is untestable. A cluster arm alone may have its effect, and yet no test."""
    test: Literal["delta", "combined", "neighbour"]
    """The test that gives the verdict."""
    verdict_p_value: float | None = None
    """That test's p-value or Chebyshev bound, after Holm's correction for a secondary metric."""
    alpha: float
    """The verdict's false-alarm rate. Intervals have confidence 1 − α."""
    rule: Rule = "p_value"
    """Whether the verdict and the tests' intervals rest on a p-value or on Chebyshev's bound."""
    method: Method
    """How the variance was estimated: robust or paper."""
    adjust: Adjustment
    """The adjustment that was made, which is `none` if there was no baseline."""
    units: int
    """Those that take part."""
    clusters: int
    """Those that take part."""
    arms: list[Arm] = BOTH_ARMS
    """Δ′ needs both."""
    market: Sides | None = omitted_if(None)
    """If the graph is a two-sided log: the names of its columns."""
    market_units: int | None = omitted_if(None)
    """In a market: the units that the launch effect is the mean over, in the experiment or not."""
    market_share: float | None = omitted_if(None)
    """Their share of their buyers' volume. Under 1, `market_launch` leaves others' losses out."""

    unit_effect: float | None = None
    """Treatment less control in the unit arm: what an ordinary A/B test reports."""
    cluster_effect: float | None = None
    """Treatment less control in the cluster arm."""
    delta: float | None = None
    """Δ′, which is negative when treated neighbours raise the outcome."""
    std_error: float | None = None
    """Of Δ′."""
    df: float | None = None
    """Student's degrees of freedom; None under the paper's normal law."""
    p_value: float | None = None
    """Of Δ′, two-sided."""
    chebyshev_p_value: float | None = None
    """min(1, σ̂²/Δ′²), which assumes no law."""
    randomization_p_value: float | None = None
    """From redrawing the design. Exact only under Fisher's null of no effect at all."""
    fisher_std_error: float | None = None
    """The exact standard error of Δ′ under that null, where all clusters are of one size."""

    control_mean: float | None = None
    """In the unit arm, or else the cluster arm, before adjustment."""
    cell_means: list[CellMean] = []
    untreated_mean: float | None = None
    """What the mean would be with nobody treated. Spillover moves the control mean away from it."""
    tolerated_error: float | None = None
    """The largest error of the ordinary test that would not matter, in the metric's units."""
    size_to_settle: float | None = None
    """If inconclusive: about how many times the units would settle it, where more units would."""
    launch_to: LaunchTo | None = None
    """Whom `effects.launch` treats: the whole graph, or only a table's units."""
    contrast: float | None = None
    """D: the design's expected contrast in the treated share of neighbours."""
    effects: Effects | None = None
    """Each effect with its interval."""
    delta_test: SpilloverTest | None = None
    """γ as −Δ′/D. This and the next two need the graph."""
    neighbour_test: SpilloverTest | None = None
    """γ from the treated share of neighbours in the unit arm."""
    combined_test: SpilloverTest | None = None
    """Both, weighted by precision."""
    agreement_p_value: float | None = None
    """That Δ′ and the neighbour test estimate the same γ."""
    shape: Shape | None = None
    ramp: Ramp | None = None
    """For an experiment that follows another."""
    strata: list[StratumRow] = []
    checks: list[Check] = []
    """Of a table. An experiment's checks are beside its metrics."""
    warnings: list[str] = []
