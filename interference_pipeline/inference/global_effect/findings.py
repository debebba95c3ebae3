"""The launch effect's part of a result."""

import math
from dataclasses import dataclass, field, replace

from interference_pipeline.arrays import Bools
from interference_pipeline.choices import LaunchTo
from interference_pipeline.inference.estimate import Estimate, fieller_interval
from interference_pipeline.inference.global_effect.effect import FittedMetric, LaunchEffect
from interference_pipeline.inference.global_effect.shape import shape_of
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.outcomes import PreparedOutcomes
from interference_pipeline.inference.result import Doubt, Interval, Shape
from interference_pipeline.networks.market import Market

WARNINGS: dict[Doubt, str] = {
    "fit_fails": (
        "The fit fails: the outcome follows treated neighbours in a way that none of the fitted "
        "shapes does, so the launch effect may lie outside its interval. A test by cluster, with "
        "a larger share treated, leaves less to the fit."
    ),
    "reaches_further": (
        "The spillover seems to reach past direct neighbours. The launch effect allows for two "
        "steps and no more, so it may lie outside its interval."
    ),
    "ends_unseen": (
        "Hardly any unit had no treated neighbour, or was treated along with nearly all of them. "
        "So the launch effect is extrapolated beyond the data, and cannot see what happens at "
        "that end. More units drawn by cluster, larger clusters or nearer half treated see more."
    ),
}
"""That events are few is said where that is found."""
IN_A_MARKET: dict[Doubt, str] = {
    "fit_fails": WARNINGS["fit_fails"].replace("neighbours", "rivals"),
    "ends_unseen": (
        "The launch effect is extrapolated: nearly every unit faced a mix of treated and "
        "untreated rivals. Competition that sets in only near a full launch, as when stock or "
        "budgets run out, would go unseen."
    ),
}
NO_DENOMINATOR = (
    "There is no launch effect: by the fit, the ratio's denominator would not stay above 0. Test "
    "its numerator and its denominator as metrics of their own."
)


@dataclass(frozen=True)
class LaunchFindings:
    effect: Interval | None = None
    bias: Interval | None = None
    table_effect: Interval | None = None
    table_bias: Interval | None = None
    market_effect: Interval | None = None
    market_units: int | None = None
    market_share: float | None = None
    cannibalized: Interval | None = None
    untreated_mean: float | None = None
    shape: Shape | None = None
    warnings: list[str] = field(default_factory=list)


def find_launch(
    fitted: FittedMetric,
    metric: PreparedOutcomes,
    listed: Bools | None,
    launch_to: LaunchTo | None,
    lead_effect: Estimate,
    intervals: Intervals,
) -> LaunchFindings:
    """`listed` are a table's units, if they are only part of the graph."""
    treated = listed if launch_to == "table" else None
    shape = shape_of(fitted, intervals.alpha, metric.has_few_events, treated)
    found = _launch(fitted, shape, treated, lead_effect)
    if not found:
        return LaunchFindings(warnings=[NO_DENOMINATOR])
    to_table = None
    if listed is not None and launch_to is None:
        to_table = _launch(fitted, shape, listed, lead_effect)
    graph, averaged = fitted.worlds.setting.graph, fitted.worlds.setting.averaged
    warnings = IN_A_MARKET if isinstance(graph, Market) else WARNINGS
    findings = LaunchFindings(
        effect=_launch_interval(found, intervals),
        bias=intervals.by_rule(found.ordinary_error),
        table_effect=_launch_interval(to_table, intervals) if to_table else None,
        table_bias=intervals.by_rule(to_table.ordinary_error) if to_table else None,
        untreated_mean=found.untreated.value,
        shape=shape,
        warnings=[warnings[doubt] for doubt in shape.doubts if doubt in warnings],
    )
    if not isinstance(graph, Market):
        return findings
    units = int(fitted.worlds.units.sum())
    total = replace(
        found,
        effect=found.effect.times(units),
        untreated=found.untreated.times(units),
        covariance=found.covariance * units**2,
    )
    return replace(
        findings,
        market_effect=_launch_interval(total, intervals) if metric.now.per is None else None,
        market_units=units,
        market_share=round(float(graph.volume[averaged].sum()) / graph.whole_volume, 9),
        cannibalized=_cannibalized(found, lead_effect, intervals.alpha),
    )


def _cannibalized(found: LaunchEffect, lead_effect: Estimate, alpha: float) -> Interval | None:
    error = found.ordinary_error
    covariance = (error.variance + lead_effect.variance - found.effect.variance) / 2
    sign = math.copysign(1, lead_effect.value)
    if not (bounds := fieller_interval(error.times(sign), lead_effect, sign * covariance, alpha)):
        return None
    std_error = error.std_error * (bounds[1] - bounds[0]) / 2 / error.margin(alpha)
    share = error.value / lead_effect.value
    return Interval(estimate=share, std_error=std_error, low=bounds[0], high=bounds[1])


def _launch(
    fitted: FittedMetric, shape: Shape, treated: Bools | None, lead_effect: Estimate
) -> LaunchEffect | None:
    found, further = fitted.launch(treated, lead_effect), None
    if "reaches_further" in shape.doubts:
        further = fitted.given("two steps").launch(treated, lead_effect)
    if not (found and further):
        return found
    return replace(
        found,
        effect=_allowing_for(found.effect, further.effect),
        ordinary_error=_allowing_for(found.ordinary_error, further.ordinary_error),
    )


def _allowing_for(estimate: Estimate, other: Estimate) -> Estimate:
    """With the error that it would have if the other's model were the true one."""
    error = other.variance + (other.value - estimate.value) ** 2
    return replace(estimate, variance=max(estimate.variance, error))


def _launch_interval(found: LaunchEffect, intervals: Intervals) -> Interval:
    interval = replace(intervals, base=None).plain(found.effect)
    bounds = fieller_interval(found.effect, found.untreated, found.covariance, intervals.alpha)
    if bounds is None:
        return interval
    relative = found.effect.value / abs(found.untreated.value)
    update = {"relative": relative, "relative_low": bounds[0], "relative_high": bounds[1]}
    return interval.model_copy(update=update)
