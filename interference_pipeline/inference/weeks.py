"""The effects in each week of the experiment, and the test of whether they follow a trend.

A trend is the effect on each unit's own slope over the weeks. So the test allows for the same
units' being measured every week, and an effect that stays the same drops out of it.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import dot, safe_divide
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.metric_fit import MetricFit
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Period
from interference_pipeline.inference.parts import PartFit, fit_values
from interference_pipeline.inference.result_parts import PeriodDays, Slope, Trend


class WeeklyFits(NamedTuple):
    """One metric's effects by the period's name, and their trend."""

    parts: dict[str, PartFit]
    trend: Trend | None


class _Week(NamedTuple):
    period: Period
    values: MetricValues
    """The participants' winsorized values."""


def fit_weeks(fit: MetricFit) -> WeeklyFits:
    """Fit each of the metric's weeks. The trend needs two of them."""
    outcomes, units = fit.outcomes, fit.experiment.comparison.taking_part
    weeks = [_Week(w, outcomes.winsorized(w.values[units])) for w in outcomes.weeks if w.values]
    parts = {w.period.name: part for w in weeks if (part := fit_values(fit, w.values))}
    if len(weeks) < 2:
        return WeeklyFits(parts, None)
    days = [PeriodDays.model_validate(week.period, from_attributes=True) for week in weeks]
    # A metric that grows with the days can be compared only between periods of one length.
    usual_days = Counter(week.period.days for week in weeks).most_common(1)[0][0]
    slopes = _slopes(fit, [week for week in weeks if week.period.days == usual_days])
    p_value = min((slope.p_value for slope in slopes.values()), default=None)
    return WeeklyFits(parts, Trend(periods=days, slopes=slopes, p_value=p_value))


def _slopes(fit: MetricFit, weeks: Sequence[_Week]) -> dict[str, Slope]:
    """The slopes of the plain difference and of the launch effect, by estimand."""
    if len(weeks) < 2:
        return {}
    times = np.array(
        [w.period.first_day.toordinal() + w.period.last_day.toordinal() for w in weeks]
    )
    times = (times - times.mean()) / (times[-1] - times[0])
    weights, values = times / dot(times, times), [week.values.pooled() for week in weeks]
    slope_by_unit = np.einsum("w,wu->u", weights, values)
    if not (part := fit_values(fit, MetricValues(slope_by_unit), is_a_change=True)):
        return {}
    effects = {fit.experiment.lead_arm_name: (part.difference, fit.plain_difference)}
    if part.launch and fit.launch_effects:
        effects["launch"] = part.launch.effect, fit.launch_effects.launch.effect
    growth = 0.0
    if fit.intervals.base:
        growth = float(safe_divide(slope_by_unit.mean(), float(np.mean(values))))
    intervals = Intervals(fit.intervals.alpha, chebyshev=False, base=None)
    return {
        name: Slope(
            change=interval.interval,
            p_value=min(1, len(effects) * _on_both_scales(slope, effect.times(growth))),
        )
        for name, (slope, effect) in effects.items()
        if (interval := intervals.plain(slope))
    }


def _on_both_scales(slope: Estimate, in_proportion: Estimate) -> float:
    """The p-value that the effect is steady either in the metric's units or in per cent.

    `in_proportion` is the slope that a steady percentage has, since the metric's own level moves.
    """
    excess = slope.plus_errors([in_proportion])
    excess = Estimate(slope.value - in_proportion.value, excess.variance, excess.df)
    return max(slope.p_value, excess.p_value) if slope.value * excess.value > 0 else 1.0
