"""The ordinary effect and the launch effect in a part of the data: one segment, or one week.

A part goes through the same estimators as the whole, with the whole's baseline and regressors.
"""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.global_effect.effect import FittedMetric, LaunchEffect
from interference_pipeline.inference.global_effect.findings import launch_effect
from interference_pipeline.inference.metric_fit import MetricFit
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Untestable


@dataclass(frozen=True)
class PartFit:
    """The effects in one part of the data."""

    difference: Estimate
    """Treatment less control in the unit arm, or else in the cluster arm."""
    control_mean: float
    launch: LaunchEffect | None


def fit_values(
    fit: MetricFit, during: MetricValues, *, is_a_change: bool = False
) -> PartFit | None:
    """The effects on other values of the same participants; None if those allow no estimate."""
    try:
        difference, mean = fit.difference_in(during, fit.prepared.before, is_a_change=is_a_change)
    except Untestable:
        return None
    model = fit.model.refitted(during) if fit.model and fit.launch_effects else None
    return PartFit(difference, mean, _launch(fit, model, difference))


def fit_segment(fit: MetricFit, segment: Bools) -> PartFit | None:
    """The effects on these of the network's units; None if they allow no estimate.

    The launch effect is what they gain if everyone is treated, and not only they. Its fit ignores
    triggers, since treatment may move who triggers in one segment alone.
    """
    experiment, prepared = fit.experiment, fit.prepared
    inside = segment[experiment.comparison.taking_part]

    def as_ratio(values: MetricValues) -> MetricValues:
        """The segment's mean as a ratio of totals, so that a stratum may have none of its units."""
        per = np.ones(len(inside)) if values.per is None else values.per
        return MetricValues(values.value * inside, per * inside)

    before = prepared.before and as_ratio(prepared.before)
    try:
        difference, mean = fit.difference_in(as_ratio(prepared.during), before)
    except Untestable:
        return None
    if not (fit.launch_effects and fit.plain_model and experiment.network):
        return PartFit(difference, mean, None)
    if not experiment.network.undirected.degree[segment].any():
        return PartFit(difference, mean, _without_neighbours(difference, mean))
    counterfactuals = fit.plain_model.counterfactuals.of_segment(segment)
    model = FittedMetric.on(counterfactuals, prepared.during[inside])
    return PartFit(difference, mean, _launch(fit, model, difference))


def _launch(
    fit: MetricFit, model: FittedMetric | None, difference: Estimate
) -> LaunchEffect | None:
    """The part's launch effect, widened if the whole's spillover seems to go two steps."""
    if not (model and fit.launch_effects):
        return None
    treated = model.counterfactuals.model.launched
    return launch_effect(model, fit.launch_effects.shape, treated, difference)


def _without_neighbours(difference: Estimate, control_mean: float) -> LaunchEffect:
    """The launch effect on units that no spillover can reach, which is the plain difference.

    The control mean is taken to have half of the difference's variance.
    """
    untreated = Estimate(control_mean, difference.variance / 2, difference.df)
    return LaunchEffect(difference, untreated, -untreated.variance, difference.times(0))
