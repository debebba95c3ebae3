"""The estimators run on one metric. Every estimand and diagnostic is read from this fit."""

from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Floats
from interference_pipeline.choices import Method
from interference_pipeline.inference.arm_comparison import compare_arms, require_variance
from interference_pipeline.inference.delta import (
    effect_within_clusters,
    estimate_arm,
    single_estimate,
)
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.global_effect.effect import FittedMetric
from interference_pipeline.inference.global_effect.findings import (
    LaunchEffects,
    estimate_launch_effects,
)
from interference_pipeline.inference.global_effect.triggered import TriggeredMetric
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.neighbours import NeighbourFit, neighbour_test
from interference_pipeline.inference.outcomes import (
    Outcomes,
    PreparedOutcomes,
    Untestable,
    prepare_outcomes,
)
from interference_pipeline.inference.phases import PhaseFit, fit_phases
from interference_pipeline.inference.spillover import Spillover, SpilloverTests, spillover_tests
from interference_pipeline.inference.sums import ClusterSums, cluster_sums
from interference_pipeline.networks.base import Network

FEW_TRIGGERS = 30


class MetricFit:
    """The estimators, run on one metric. Raises `Untestable` if the data allows no test."""

    def __init__(self, experiment: ExperimentData, outcomes: Outcomes) -> None:
        analysis, comparison = experiment.analysis, experiment.comparison
        self.experiment, self.outcomes = experiment, outcomes
        within_clusters = comparison.inferred_draw == "within_clusters"
        self._weighting = comparison.unclustered() if within_clusters else comparison
        self.prepared = prepared = prepare_outcomes(outcomes, self._weighting, analysis.adjust)

        sums = cluster_sums(comparison.participants, prepared.y, prepared.x)
        difference = self._difference(prepared, sums)
        self.plain_difference = difference
        """Treatment less control in the unit arm, or else in the cluster arm."""
        self.unit_effect = difference if experiment.has_unit_arm else None
        self.cluster_effect = None if experiment.has_unit_arm else difference
        self.arm_comparison = None
        if experiment.has_both_arms:
            self.arm_comparison = compare_arms(experiment, prepared, sums)
            self.cluster_effect = self.arm_comparison.cluster
        elif self.cluster_effect:
            require_variance(difference, prepared)
        self.delta = self.arm_comparison.delta if self.arm_comparison else None
        control_mean = prepared.control_mean if outcomes.has_natural_zero else 0
        self.intervals = Intervals.of(analysis, control_mean, difference)

        self.verdict_p_value = self._verdict_p_value()

    def difference_in(
        self, during: MetricValues, before: MetricValues | None, *, is_a_change: bool = False
    ) -> tuple[Estimate, float]:
        """The plain difference and the control mean for other values of the participants.

        The baseline is never subtracted from a change. Raises `Untestable` as the class does.
        """
        adjust = self.prepared.adjust
        adjust = "regression" if is_a_change and adjust == "difference" else adjust
        prepared = prepare_outcomes(Outcomes(during, before), self._weighting.participants, adjust)
        sums = cluster_sums(self.experiment.comparison.participants, prepared.y, prepared.x)
        # The paper's totals need clusters of equal size, which a part of the data may lack.
        difference = self._difference(prepared, sums, "robust")
        require_variance(difference, prepared)
        return difference, prepared.control_mean

    def _difference(
        self, prepared: PreparedOutcomes, sums: ClusterSums, method: Method | None = None
    ) -> Estimate:
        comparison, method = self.experiment.comparison, method or self.experiment.analysis.method
        if comparison.inferred_draw == "within_clusters":
            return effect_within_clusters(comparison.participants, prepared.y, prepared.x)
        return single_estimate(estimate_arm(sums, comparison.lead_arm, method))

    @cached_property
    def triggered_model(self) -> TriggeredMetric | None:
        triggers = self.experiment.trigger_model
        return TriggeredMetric.fit(triggers, self.prepared) if triggers else None

    @property
    def model(self) -> FittedMetric | None:
        """The fit of the outcome to exposure; None if the draw varied nobody's neighbours."""
        return self.triggered_model or self.plain_model

    @property
    def spillover(self) -> Spillover | None:
        """γ by the test that gives the verdict."""
        return self.tests.named(self.experiment.deciding_test)

    @cached_property
    def launch_effects(self) -> LaunchEffects | None:
        """The launch effects. None without a `model`, or if a ratio's denominator would vanish."""
        if not self.model:
            return None
        alpha, few_events = self.intervals.alpha, self.prepared.has_few_events
        few_events |= self.has_few_triggers
        return estimate_launch_effects(self.model, self.plain_difference, alpha, few_events)

    @cached_property
    def has_few_triggers(self) -> bool:
        """Whether a triggered analysis rests on too few units for its variance to be trusted."""
        if not self.triggered_model:
            return False
        comparison = self.experiment.comparison
        triggered = comparison.taking_part & self.triggered_model.triggers.observed
        return bool(np.bincount(comparison.variant[triggered], minlength=2).min() < FEW_TRIGGERS)

    @cached_property
    def plain_model(self) -> FittedMetric | None:
        """The fit that ignores triggers. Tests use it, to keep their level whatever moves those."""
        model = self.experiment.exposure_model
        return FittedMetric.of(model, self.prepared) if model else None

    @cached_property
    def phases(self) -> list[PhaseFit]:
        return fit_phases(self.experiment.comparison, self.outcomes, self.experiment.analysis)

    @cached_property
    def tests(self) -> SpilloverTests:
        network, contrast = self.experiment.network, self.experiment.contrast
        if not (network and contrast):
            return SpilloverTests()
        fit = None
        if network.has_explicit_edges and self.experiment.has_unit_arm:
            fit = self._neighbour_test(network)
        elif model := self.plain_model:
            # The neighbour test needs each tie's square, and neighbours that were drawn one by one.
            fit = NeighbourFit(model.linear_spillover, 0, None, uses_both_arms=True)
        wording = network.kind.wording
        return spillover_tests(self.plain_difference, self.delta, fit, contrast, wording)

    def _neighbour_test(self, network: Network) -> NeighbourFit | None:
        experiment, has_outcome = self.experiment, self.experiment.comparison.taking_part

        def for_all_units(values: Floats) -> Floats:
            """The values for every unit. Those outside are never analyzed, so get the mean."""
            all_values = np.full(network.units, values.mean())
            all_values[has_outcome] = values
            return all_values

        y, x = for_all_units(self.prepared.y), self.prepared.x
        x = None if x is None else for_all_units(x)
        assignment = experiment.assignment.as_randomized
        return neighbour_test(network, assignment, y, x, experiment.seed, has_outcome)

    def _verdict_p_value(self) -> float | None:
        """The deciding test's p-value.

        None for a cluster arm alone that allows no test, since the arm's effect is still of use.
        """
        by_delta = self.delta if self.experiment.deciding_test == "delta" else None
        if test := by_delta or self.spillover:
            return self.intervals.p_value(test)
        if not self.experiment.has_unit_arm:
            return None
        problem = self.experiment.kind.wording.too_few_ties
        raise Untestable("invalid", f"{problem} Give more units.")
