"""What can be estimated, and the rows of estimates of one metric.

To add an estimand, write its estimator here and list it in `ESTIMATORS`. It then appears in
`estimates`, `to_frame()`, the JSON and the SQL table, for tables and experiments alike.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from interference_pipeline.choices import OneWay
from interference_pipeline.inference.estimate import fieller_interval
from interference_pipeline.inference.global_effect.effect import LaunchEffect
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.metric_fit import MetricFit
from interference_pipeline.inference.parts import PartFit
from interference_pipeline.inference.result import Estimand, EstimateRow, TestedInterval

NEARLY_ALL_TIES = 0.99


def estimate_rows(
    fit: MetricFit,
    metric: str,
    segments: Mapping[str, PartFit],
    weeks: Mapping[str, PartFit],
    newcomers: TestedInterval | None,
) -> list[EstimateRow]:
    """A row for each estimand that the data allows: of the whole, and then of each part."""
    key = partial(Estimand, metric=metric, variant=fit.experiment.variant)
    intervals = {key(estimand=name): estimator(fit) for name, estimator in ESTIMATORS.items()}
    intervals[key(estimand="newcomers")] = newcomers
    for phase in fit.phases:
        for name, interval in (
            (fit.experiment.lead_arm_name, phase.effect),
            ("change", phase.change),
        ):
            intervals[key(estimand=name, period=phase.phase.name)] = interval
    for period, part in weeks.items():
        intervals |= {key(estimand=n, period=period): i for n, i in _of_part(fit, part).items()}
    for segment, part in segments.items():
        intervals |= {key(estimand=n, segment=segment): i for n, i in _of_part(fit, part).items()}
    return [EstimateRow(**dict(key), **dict(value)) for key, value in intervals.items() if value]


def _of_part(fit: MetricFit, part: PartFit) -> dict[str, TestedInterval | None]:
    """A part's plain difference and launch effect, each relative to the part's own mean."""
    mean = part.control_mean if fit.outcomes.has_natural_zero else 0
    plain = Intervals.of(fit.experiment.analysis, mean, part.difference).plain(part.difference)
    # Without a fit, the whole has a launch effect only if that is its plain difference.
    launch = _launch_interval(fit, part.launch) if fit.model else _launch(fit) and plain
    return {fit.experiment.lead_arm_name: plain, "launch": launch}


def _unit(fit: MetricFit) -> TestedInterval | None:
    """The unit arm's effect. A supposed ordinary test drawn by cluster also gets this name."""
    drawn_by_cluster = fit.experiment.assignment.inferred_draw == "whole_clusters"
    return fit.intervals.plain(fit.plain_difference if drawn_by_cluster else fit.unit_effect)


def _launch(fit: MetricFit) -> TestedInterval | None:
    """The launch effect: from the fit, or else from clusters that hold nearly every tie."""
    if fit.model:
        return _launch_interval(fit, fit.launch_effects and fit.launch_effects.launch)
    # If clusters hold nearly every tie, their own difference leaves nothing to extrapolate.
    contrast = None if fit.experiment.has_unit_arm else fit.experiment.contrast
    holds_all_ties = contrast and contrast.cluster_arm >= NEARLY_ALL_TIES * contrast.launch
    return fit.intervals.plain(fit.plain_difference) if holds_all_ties else None


def _bias(fit: MetricFit) -> TestedInterval | None:
    return fit.intervals.by_rule(fit.launch_effects.launch.bias if fit.launch_effects else None)


def _table_launch(fit: MetricFit) -> TestedInterval | None:
    return _launch_interval(fit, fit.launch_effects and fit.launch_effects.table_launch)


def _table_bias(fit: MetricFit) -> TestedInterval | None:
    launch = fit.launch_effects and fit.launch_effects.table_launch
    return fit.intervals.by_rule(launch.bias if launch else None)


def _linear_launch(fit: MetricFit) -> TestedInterval | None:
    """The launch effect if outcomes are linear in the treated share of neighbours.

    None where clusters' rates differ, since the contrast assumes one rate for the whole draw.
    """
    experiment, network, contrast = fit.experiment, fit.experiment.network, fit.experiment.contrast
    if not (fit.spillover and fit.unit_effect and network and contrast):
        return None
    if experiment.assignment.inferred_draw == "within_clusters":
        return None
    if experiment.launch_to == "table" and experiment.table_units is not None:
        table_share = network.by_importance(network.neighbour_mean(experiment.table_units))
        contrast = replace(contrast, launch=table_share[experiment.comparison.taking_part].mean())
    return fit.intervals.plain(fit.spillover.launch_effect(fit.unit_effect, contrast))


def _market_launch(fit: MetricFit) -> TestedInterval | None:
    """The launch effect summed over units that share demand. A ratio has no such sum."""
    effects = fit.launch_effects
    if not (effects and effects.demand) or fit.prepared.during.per is not None:
        return None
    return _launch_interval(fit, effects.launch.times(effects.demand.units))


def _cannibalized(fit: MetricFit) -> TestedInterval | None:
    """The bias over the plain difference, with Fieller's interval, for units that share demand."""
    if not (fit.launch_effects and fit.launch_effects.demand):
        return None
    launch, difference, alpha = fit.launch_effects.launch, fit.plain_difference, fit.intervals.alpha
    bias, sign = launch.bias, math.copysign(1, difference.value)
    covariance = (bias.variance + difference.variance - launch.effect.variance) / 2
    if not (bounds := fieller_interval(bias.times(sign), difference, sign * covariance, alpha)):
        return None
    return TestedInterval(
        estimate=bias.value / difference.value,
        std_error=bias.std_error * (bounds[1] - bounds[0]) / 2 / bias.margin(alpha),
        low=bounds[0],
        high=bounds[1],
        p_value=bias.p_value,
    )


def _launch_per_triggered(fit: MetricFit) -> TestedInterval | None:
    effect = fit.launch_effects.launch.per_triggered if fit.launch_effects else None
    return replace(fit.intervals, base=None).plain(effect)


def _trigger_rate(fit: MetricFit) -> TestedInterval | None:
    """The launch's effect on the trigger rate, relative to the rate with nobody treated."""
    if not (model := fit.triggered_model):
        return None
    launch = model.rate.launch(model.triggers.plain.launched, fit.plain_difference)
    return _relative_interval(fit, launch)


def _spillover_along(direction: OneWay, fit: MetricFit) -> TestedInterval | None:
    """The spillover in one direction, where both were fitted."""
    by_direction = fit.model.spillover_by_direction if fit.model and fit.launch_effects else {}
    return fit.intervals.plain(by_direction.get(direction))


def _launch_interval(fit: MetricFit, launch: LaunchEffect | None) -> TestedInterval | None:
    if fit.outcomes.has_natural_zero:
        return _relative_interval(fit, launch)
    return replace(fit.intervals, base=None).plain(launch.effect if launch else None)


def _relative_interval(fit: MetricFit, launch: LaunchEffect | None) -> TestedInterval | None:
    """A launch effect's interval.

    Relative figures divide by the mean with nobody treated, and allow for that mean's error.
    """
    interval = replace(fit.intervals, base=None).plain(launch.effect if launch else None)
    if not (launch and interval):
        return interval
    effect, untreated = launch.effect, launch.untreated
    if not (bounds := fieller_interval(effect, untreated, launch.covariance, fit.intervals.alpha)):
        return interval
    relative = effect.value / abs(untreated.value)
    update = {"relative": relative, "relative_low": bounds[0], "relative_high": bounds[1]}
    return interval.model_copy(update=update)


ESTIMATORS: dict[str, Callable[[MetricFit], TestedInterval | None]] = {
    "unit": _unit,
    "cluster": lambda fit: fit.intervals.plain(fit.cluster_effect),
    "delta": lambda fit: fit.intervals.by_rule(fit.delta),
    "spillover": lambda fit: fit.intervals.by_rule(fit.spillover),
    "launch": _launch,
    "bias": _bias,
    "linear_launch": _linear_launch,
    "table_launch": _table_launch,
    "table_bias": _table_bias,
    "market_launch": _market_launch,
    "cannibalized": _cannibalized,
    "launch_per_triggered": _launch_per_triggered,
    "trigger_rate": _trigger_rate,
    "spillover_from_source": partial(_spillover_along, "source_affects_target"),
    "spillover_from_target": partial(_spillover_along, "target_affects_source"),
}
"""The estimators, by estimand; see `Effects`. Each gives None if the data does not allow it."""
