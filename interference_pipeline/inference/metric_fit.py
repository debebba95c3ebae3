"""The estimators run on one metric. Every estimand and diagnostic is read from this fit."""

from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Floats
from interference_pipeline.inference.arm_comparison import (
    ArmComparison,
    compare_arms,
    require_variance,
)
from interference_pipeline.inference.delta import (
    effect_within_clusters,
    estimate_arm,
    single_estimate,
)
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.global_effect.effect import FittedMetric
from interference_pipeline.inference.global_effect.findings import (
    LaunchEffects,
    estimate_launch_effects,
)
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.neighbours import NeighbourFit, neighbour_test
from interference_pipeline.inference.outcomes import Outcomes, Untestable, prepare_outcomes
from interference_pipeline.inference.periods import PeriodFit, fit_periods
from interference_pipeline.inference.spillover import SpilloverTests, spillover_tests
from interference_pipeline.inference.sums import cluster_sums
from interference_pipeline.networks.base import Network


class MetricFit:
    """One metric in one experiment. Making it raises `Untestable` if the data allows no test."""

    def __init__(self, experiment: ExperimentData, outcomes: Outcomes) -> None:
        analysis, compared = experiment.analysis, experiment.comparison
        within_clusters = compared.inferred_draw == "within_clusters"
        weighted = compared.unclustered() if within_clusters else compared
        self.experiment, self.outcomes = experiment, outcomes
        self.prepared = metric = prepare_outcomes(outcomes, weighted, analysis.adjust)

        participants = compared.participants
        sums = cluster_sums(participants, metric.y, metric.x)
        if within_clusters:
            lead = effect_within_clusters(participants, metric.y, metric.x)
        else:
            lead = single_estimate(estimate_arm(sums, compared.lead_arm, analysis.method))
        self.plain_difference = lead
        """Treatment less control in the unit arm, or else in the cluster arm."""
        self.unit_effect = lead if experiment.has_unit_arm else None
        self.cluster_effect = None if experiment.has_unit_arm else lead
        self.arm_comparison: ArmComparison | None = None
        if experiment.has_both_arms:
            self.arm_comparison = compare_arms(experiment, metric, sums)
            self.cluster_effect = self.arm_comparison.cluster
        elif self.cluster_effect:
            require_variance(lead, metric)
        self.delta = self.arm_comparison.delta if self.arm_comparison else None
        control_mean = metric.control_mean if outcomes.has_natural_zero else 0
        self.intervals = Intervals.of(analysis, control_mean, lead)

        model = experiment.exposure_model
        self.model = FittedMetric.of(model, metric) if model else None
        """The fit of the outcome to exposure; None if the draw varied nobody's neighbours."""
        self.tests = self._spillover_tests()
        self.spillover = self.tests.named(experiment.deciding_test)
        self.verdict_p_value = self._verdict_p_value()

    @cached_property
    def launch_effects(self) -> LaunchEffects | None:
        """The launch effects. None without a `model`, or if a ratio's denominator would vanish."""
        if not self.model:
            return None
        alpha, few_events = self.intervals.alpha, self.prepared.has_few_events
        return estimate_launch_effects(self.model, self.plain_difference, alpha, few_events)

    @cached_property
    def periods(self) -> list[PeriodFit]:
        return fit_periods(self.experiment.comparison, self.outcomes, self.experiment.analysis)

    def _spillover_tests(self) -> SpilloverTests:
        network, contrast = self.experiment.network, self.experiment.contrast
        if not (network and contrast):
            return SpilloverTests()
        fit = None
        if network.has_explicit_edges and self.experiment.has_unit_arm:
            fit = self._neighbour_test(network)
        elif self.model:
            # The neighbour test needs each tie's square, and neighbours that were drawn one by one.
            fit = NeighbourFit(self.model.linear_spillover, 0, None, uses_both_arms=True)
        return spillover_tests(
            self.plain_difference, self.delta, fit, contrast, network.kind.wording
        )

    def _neighbour_test(self, network: Network) -> NeighbourFit | None:
        experiment, measured = self.experiment, self.experiment.comparison.taking_part

        def for_all_units(values: Floats) -> Floats:
            """Units that take no part are never analyzed, so they stand at the mean."""
            everyone = np.full(network.units, values.mean())
            everyone[measured] = values
            return everyone

        y, x = for_all_units(self.prepared.y), self.prepared.x
        x = None if x is None else for_all_units(x)
        randomized = experiment.assignment.as_randomized
        return neighbour_test(network, randomized, y, x, experiment.seed, measured)

    def _verdict_p_value(self) -> float | None:
        """None for a cluster arm alone with no test, whose effect is still worth having."""
        by_delta = self.delta if self.experiment.deciding_test == "delta" else None
        if tested := by_delta or self.spillover:
            return self.intervals.p_value(tested)
        if not self.experiment.has_unit_arm:
            return None
        problem = self.experiment.kind.wording.too_few_ties
        raise Untestable("invalid", f"{problem} Give more units.")
