"""Everything that is computed for one metric, gathered into its result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from interference_pipeline.arrays import Bools, Floats
from interference_pipeline.choices import LaunchTo
from interference_pipeline.design.assignment import Assignment, Randomizer, thin_cell
from interference_pipeline.design.cells import ARMS, BOTH_ARMS, CLUSTER_ARM, UNIT_ARM, VARIANTS
from interference_pipeline.design.contrast import Contrast
from interference_pipeline.errors import DesignError
from interference_pipeline.inference.arm_comparison import (
    cluster_arm_warnings,
    compare_arms,
    require_variance,
)
from interference_pipeline.inference.conclusion import tolerated_error, with_conclusion
from interference_pipeline.inference.delta import estimate_arm, single_estimate
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.global_effect.effect import FittedMetric
from interference_pipeline.inference.global_effect.exposure_model import ExposureModel
from interference_pipeline.inference.global_effect.findings import LaunchFindings, find_launch
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.neighbours import NeighbourFit, neighbour_test
from interference_pipeline.inference.outcomes import (
    Outcomes,
    PreparedOutcomes,
    Untestable,
    prepare_outcomes,
)
from interference_pipeline.inference.result import (
    CellMean,
    Effects,
    Interval,
    Result,
    SpilloverTest,
)
from interference_pipeline.inference.spillover import Spillover, SpilloverTests, spillover_tests
from interference_pipeline.inference.sums import cluster_sums
from interference_pipeline.inference.verdicts import verdict_of
from interference_pipeline.inference.within_clusters import effect_within_clusters
from interference_pipeline.networks.market import Market, Network, Sides
from interference_pipeline.networks.market_model import MarketSetting
from interference_pipeline.spec import Analysis, Design

NEARLY_ALL_TIES = 0.99


@dataclass(frozen=True)
class ExperimentData:
    """An experiment as it was drawn, and how it is to be analyzed."""

    drawn: Assignment
    settings: Analysis = field(default_factory=Analysis)
    graph: Network | None = None
    contrast: Contrast | None = None
    """Given with the graph."""
    design: Design | None = None
    """Unknown for an experiment that was run elsewhere."""
    seed: int = 0
    stratum_names: Sequence[str] | None = None
    served: Assignment | None = None
    """`drawn` with the units that have a known variant but no outcome, if there are any."""
    by_cluster: bool = False
    """Whether each of the unit arm's clusters was treated at a rate of its own."""
    listed: Bools | None = None
    """A table's units, if they are only part of the graph."""
    launch_to: LaunchTo | None = None
    with_launch: bool = True
    """False spares a study of the tests alone the fit behind the launch effect."""

    def __post_init__(self) -> None:
        if self.drawn.arms == [UNIT_ARM] and self.graph is None:
            raise DesignError(
                "There is no cluster arm, so there is no Δ′. Mark its rows in a column 'arm', or "
                "give the graph, for the neighbour test."
            )
        if CLUSTER_ARM in self.drawn.arms:
            if thin := thin_cell(self.drawn, self.stratum_names):
                raise DesignError(f"{thin} Merge it with a stratum like it, or use more clusters.")
            return
        for stratum, variant in np.argwhere(self.drawn.cell_clusters[:, UNIT_ARM] < 2):
            kind = "clusters" if self.drawn.by_variant.sum(axis=1).max() > 1 else "units"
            lack = f"fewer than two {kind} with an outcome in {VARIANTS[variant]}"
            if len(self.drawn.stratum_weights) == 1:
                raise DesignError(
                    f"The table has {lack}, and a variance needs two. Give the whole test."
                )
            name = self.stratum_names[stratum] if self.stratum_names else stratum
            raise DesignError(
                f"Stratum {name} has {lack}. Merge it with a stratum that was treated at the same "
                "rate, or give the strata as a column `cluster_id`."
            )

    @property
    def has_both_arms(self) -> bool:
        return len(self.drawn.arms) == 2

    @property
    def has_unit_arm(self) -> bool:
        return UNIT_ARM in self.drawn.arms

    @property
    def sides(self) -> Sides | None:
        return self.graph.sides if isinstance(self.graph, Market) else None

    @cached_property
    def scheme(self) -> Randomizer:
        return Randomizer.behind(self.drawn, self.design)

    @cached_property
    def randomized(self) -> Assignment:
        """Every known variant, in the strata and arms by which it was drawn."""
        served = self.served or self.drawn
        return served.within_clusters() if self.by_cluster else served

    @cached_property
    def setting(self) -> ExposureModel | None:
        if not (self.graph and self.with_launch):
            return None
        averaged = self.drawn.taking_part | ~self.randomized.taking_part
        if self.listed is not None:
            averaged &= self.listed
        if isinstance(self.graph, Market):
            return MarketSetting(self.graph, self.drawn, self.randomized, averaged, self.seed)
        return ExposureModel(self.graph, self.drawn, self.randomized, averaged, self.seed)

    @property
    def deciding_test(self) -> Literal["delta", "combined", "neighbour"]:
        return self.settings.test if self.has_both_arms else "neighbour"

    def test(self, metric: Outcomes) -> Result:
        weighted = self.drawn.unclustered() if self.by_cluster else self.drawn
        try:
            return _result(self, prepare_outcomes(metric, weighted, self.settings.adjust))
        except Untestable as reason:
            return self.untestable(reason)

    def untestable(self, reason: Untestable) -> Result:
        return Result(
            verdict="untestable",
            status=reason.status,
            problem=str(reason),
            test=self.deciding_test,
            alpha=self.settings.alpha,
            rule=self.settings.rule,
            method=self.settings.method,
            adjust=self.settings.adjust,
            units=len(self.drawn.participants.cluster),
            clusters=len(self.drawn.participants.arm),
            arms=[BOTH_ARMS[arm] for arm in self.drawn.arms],
            market=self.sides,
        )


def _result(trial: ExperimentData, metric: PreparedOutcomes) -> Result:
    settings, drawn = trial.settings, trial.drawn.participants
    sums = cluster_sums(drawn, metric.y, metric.x)
    if trial.by_cluster:
        lead = effect_within_clusters(drawn, metric.y, metric.x)
    else:
        lead = single_estimate(estimate_arm(sums, drawn.lead_arm, settings.method))
    unit, cluster = (lead, None) if trial.has_unit_arm else (None, lead)
    arms = None
    if trial.has_both_arms:
        arms = compare_arms(
            drawn, trial.scheme, metric, sums, settings, trial.seed, trial.stratum_names
        )
        cluster = arms.cluster
    elif cluster:
        require_variance(cluster, metric)
    delta = arms.delta if arms else None
    fitted = FittedMetric.of(trial.setting, metric) if trial.setting else None
    tests = SpilloverTests()
    if trial.graph and trial.contrast:
        fit = _fit_neighbours(trial, trial.graph, metric, fitted)
        tests = spillover_tests(lead, delta, fit, trial.contrast, trial.sides)
    chosen = tests.named(trial.deciding_test)
    p_value = _verdict_p_value(trial, delta, chosen)
    intervals = Intervals.of(settings, metric.control_mean, lead)
    launch = LaunchFindings()
    if fitted:
        launch = find_launch(fitted, metric, trial.listed, trial.launch_to, lead, intervals)
    elif _clusters_hold_the_ties(trial):
        launch = LaunchFindings(effect=intervals.plain(lead))
    result = Result(
        verdict=verdict_of(p_value, settings.alpha),
        problem=_why_no_test(trial) if p_value is None else None,
        test=trial.deciding_test,
        verdict_p_value=p_value,
        alpha=settings.alpha,
        rule=settings.rule,
        method=settings.method,
        adjust=metric.adjust,
        units=len(drawn.cluster),
        clusters=len(drawn.arm),
        arms=[BOTH_ARMS[arm] for arm in drawn.arms],
        market=trial.sides,
        unit_effect=unit.value if unit else None,
        cluster_effect=cluster.value if cluster else None,
        delta=delta.value if delta else None,
        std_error=delta.std_error if delta else None,
        df=delta.df if delta and math.isfinite(delta.df) else None,
        p_value=delta.p_value if delta else None,
        chebyshev_p_value=delta.chebyshev_p_value if delta else None,
        randomization_p_value=arms.randomization_p_value if arms else None,
        fisher_std_error=arms.fisher_std_error if arms else None,
        control_mean=metric.control_mean,
        cell_means=_cell_means(drawn, metric),
        contrast=trial.contrast.between_arms if trial.contrast and tests.delta else None,
        untreated_mean=launch.untreated_mean,
        market_units=launch.market_units,
        market_share=launch.market_share,
        tolerated_error=tolerated_error(settings.tolerance, metric.control_mean, lead.value),
        launch_to=(trial.launch_to or "graph") if launch.effect else None,
        effects=Effects(
            unit=intervals.plain(unit) if unit else None,
            cluster=intervals.plain(cluster) if cluster else None,
            delta=intervals.by_rule(delta) if delta else None,
            spillover=intervals.by_rule(chosen) if chosen else None,
            launch=launch.effect,
            bias=launch.bias,
            linear_launch=_linear_launch(trial, chosen, unit, intervals) if unit else None,
            table_launch=launch.table_effect,
            table_bias=launch.table_bias,
            market_launch=launch.market_effect,
            cannibalized=launch.cannibalized,
        ),
        delta_test=_reported(tests.delta, intervals),
        neighbour_test=_reported(tests.neighbour, intervals),
        combined_test=_reported(tests.combined, intervals),
        agreement_p_value=tests.agreement_p_value,
        shape=launch.shape,
        strata=arms.strata if arms else [],
        warnings=[
            *launch.warnings,
            *metric.warnings,
            *(cluster_arm_warnings(drawn, (delta or lead).df, settings.method) if cluster else ()),
            *tests.warnings,
        ],
    )
    return with_conclusion(result)


def _cell_means(drawn: Assignment, metric: PreparedOutcomes) -> list[CellMean]:
    return [
        CellMean(arm=ARMS[cell // 2], variant=VARIANTS[cell % 2], units=n, mean=metric.means[cell])
        for cell, n in enumerate(np.bincount(drawn.arm_and_variant).tolist())
        if n
    ]


def _fit_neighbours(
    trial: ExperimentData, graph: Network, metric: PreparedOutcomes, fitted: FittedMetric | None
) -> NeighbourFit | None:
    if isinstance(graph, Market) or not trial.has_unit_arm:
        # The neighbour test needs each tie's square, and neighbours that were drawn one by one.
        return NeighbourFit(fitted.linear_spillover, 0, None) if fitted else None

    def for_all_units(values: Floats) -> Floats:
        """Units that take no part are never analyzed, so they stand at the mean."""
        everyone = np.full(graph.units, values.mean())
        everyone[trial.drawn.taking_part] = values
        return everyone

    x = None if metric.x is None else for_all_units(metric.x)
    return neighbour_test(
        graph, trial.randomized, for_all_units(metric.y), x, trial.seed, trial.drawn.taking_part
    )


def _clusters_hold_the_ties(trial: ExperimentData) -> bool:
    """Then a cluster arm's own difference is the launch effect, with nothing to extrapolate."""
    contrast = None if trial.has_unit_arm else trial.contrast
    return contrast is not None and contrast.cluster_arm >= NEARLY_ALL_TIES * contrast.launch


def _why_no_test(trial: ExperimentData) -> str:
    if trial.graph:
        return "Too few ties join the experiment's clusters to test for spillover between them."
    return "Without the graph, spillover between clusters can be neither tested nor allowed for."


def _verdict_p_value(
    trial: ExperimentData, delta: Estimate | None, chosen: Spillover | None
) -> float | None:
    """A cluster arm's effect is worth having even without a test."""
    if trial.deciding_test == "delta" and delta:
        estimate, p_value = delta, delta.p_value
    elif chosen:
        estimate, p_value = chosen.estimate, chosen.p_value
    elif not trial.has_unit_arm:
        return None
    else:
        problem = "Too few edges join units of the unit arm for the neighbour test."
        if trial.sides:
            problem = "The units' exposure to treated rivals varies too little to be tested."
        raise Untestable("invalid", f"{problem} Give more units.")
    if trial.settings.rule == "chebyshev":
        return max(p_value, estimate.chebyshev_p_value)
    return p_value


def _linear_launch(
    trial: ExperimentData, chosen: Spillover | None, unit: Estimate, intervals: Intervals
) -> Interval | None:
    """None where clusters' rates differ, since the contrast takes the draw to have had one."""
    if not (chosen and trial.graph and trial.contrast) or trial.by_cluster:
        return None
    contrast = trial.contrast
    if trial.launch_to == "table" and trial.listed is not None:
        reached = trial.graph.by_importance(trial.graph.neighbour_mean(trial.listed))
        contrast = replace(contrast, launch=float(reached[trial.drawn.taking_part].mean()))
    return intervals.plain(chosen.launch_effect(unit, contrast))


def _reported(test: Spillover | None, intervals: Intervals) -> SpilloverTest | None:
    if test is None:
        return None
    interval = intervals.by_rule(test)
    return SpilloverTest(
        spillover=interval.estimate,
        std_error=interval.std_error,
        p_value=test.p_value,
        low=interval.low,
        high=interval.high,
        exact=test.exact,
    )
