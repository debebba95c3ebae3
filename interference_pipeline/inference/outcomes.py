"""A metric's values by unit and period, and the outcome and covariate that the estimators take."""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, safe_divide
from interference_pipeline.choices import Adjustment
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CELLS, CONTROL, cell_of
from interference_pipeline.errors import n_of
from interference_pipeline.inference.result import Status

FEW_EVENTS = 10
FEW_UNITS, MAX_VARIANCE_SHARE = 5, 0.5
TAILS = (0.01, 0.05)


class Untestable(Exception):
    """A metric that allows no test. It is reported as such, and the others go on."""

    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class MetricValues:
    """A metric's value for each unit in one window, and its denominator if it is a ratio."""

    value: Floats
    per: Floats | None = None

    def __getitem__(self, units: Array) -> "MetricValues":
        return MetricValues(self.value[units], None if self.per is None else self.per[units])

    def capped(self, quantile: float | None) -> "MetricValues":
        """Winsorize from above. A ratio is capped by its denominator, so each unit keeps
        its rate.
        """
        if quantile is None:
            return self
        if self.per is None:
            return MetricValues(np.minimum(self.value, np.quantile(self.value, quantile)))
        per = np.minimum(self.per, np.quantile(self.per, quantile))
        return MetricValues(
            self.value * np.where(per < self.per, safe_divide(per, self.per), 1), per
        )

    def floored(self, quantile: float | None) -> "MetricValues":
        """Winsorize from below. For a ratio this raises the lowest rates that are defined."""
        if quantile is None:
            return self
        if self.per is None:
            return MetricValues(np.maximum(self.value, np.quantile(self.value, quantile)))
        if not (rated := self.per > 0).any():
            return self
        least = np.quantile(self.value[rated] / self.per[rated], quantile) * self.per
        return MetricValues(np.where(rated, np.maximum(self.value, least), self.value), self.per)

    def pooled(self) -> Floats:
        """One number per unit, whose mean is the metric: a ratio is linearized over all units."""
        if self.per is None:
            return self.value
        return _linearized(self.value, self.per, self.value.mean(), self.per.mean())


@dataclass(frozen=True)
class Period:
    """A metric's values in a span of days that is estimated apart, such as a ramp's phase."""

    name: str
    """Its name in the rows of estimates, such as "phase 1"."""
    experiment: str
    """The experiment that ran on these days."""
    first_day: dt.date
    last_day: dt.date
    enrolled: Bools
    """The units that had their variant by then."""
    values: MetricValues | None
    """None if the activity has none of these days."""
    days: int | None = None
    """The number of days with data, given only for a metric that grows with them."""


@dataclass(frozen=True)
class Outcomes:
    """One metric's values during the experiment and, if they are known, before it."""

    during: MetricValues
    before: MetricValues | None = None
    cap: float | None = None
    floor: float | None = None
    periods: Sequence[Period] = ()
    has_natural_zero: bool = True
    """False if the metric's mean is arbitrary, so that effects in per cent would mean nothing."""

    def winsorized(self, values: MetricValues) -> MetricValues:
        """The values of one window, winsorized at the quantiles `floor` and `cap`."""
        return values.floored(self.floor).capped(self.cap)


@dataclass(frozen=True)
class PreparedOutcomes:
    """One metric as the estimators take it, with an entry per participant."""

    y: Floats
    """The outcome: winsorized, linearized if it is a ratio, and differenced if that was asked."""
    x: Floats | None
    """The baseline for regression adjustment (CUPED), if that is to be made."""
    adjust: Adjustment
    means: Floats
    """The metric's mean in each cell, before adjustment."""
    control_mean: float
    """The mean in the lead arm's control cell."""
    during: MetricValues
    """The values winsorized, but neither linearized nor adjusted."""
    before: MetricValues | None
    """The baseline's values likewise, if they are to be adjusted for."""
    has_few_events: bool
    find_warnings: Callable[[], list[str]]
    """Put off, since advice on outliers tries several caps, and most callers do not want it."""


def prepare_outcomes(
    outcomes: Outcomes, assignment: Assignment, adjust: Adjustment
) -> PreparedOutcomes:
    """Winsorize and linearize the participants' values. Raises `Untestable` if they allow
    no test.
    """
    during, before = outcomes.during[assignment.taking_part], outcomes.before
    before = None if before is None or adjust == "none" else before[assignment.taking_part]
    assignment = assignment.participants
    _require_finite(during, before)
    raw = replace(outcomes, during=during, before=before if adjust == "difference" else None)
    during = outcomes.winsorized(during)
    y, means = _linearize_by_cell(during, assignment)
    _require_variation(during, outcomes.cap or outcomes.floor)
    before = None if before is None else outcomes.winsorized(before)
    x, warnings = None if before is None else before.pooled(), []
    if adjust != "none" and (x is None or np.ptp(x) == 0):
        why = "There is no baseline data" if x is None else "The baseline does not vary"
        warnings.append(f"{why}, so nothing was adjusted for.")
        x, before, adjust = None, None, "none"
    if x is not None and adjust == "difference":
        y, x = y - x, None
    few_events = _few_events_warnings(during, assignment)
    control_mean = float(means[cell_of(assignment.lead_arm, CONTROL)])
    return PreparedOutcomes(
        y,
        x,
        adjust,
        means,
        control_mean,
        during,
        before,
        bool(few_events),
        lambda: warnings + outlier_warnings(raw, y) + few_events,
    )


def _linearize_by_cell(during: MetricValues, assignment: Assignment) -> tuple[Floats, Floats]:
    """The outcome and each cell's mean. By the delta method, each cell has its own ratio."""
    group, stratum = assignment.cell_of_unit, assignment.stratum_of_unit
    weight = (
        assignment.stratum_weights[stratum] / assignment.cell_sizes.reshape(-1, 4)[stratum, group]
    )
    numerator = np.asarray(np.bincount(group, weight * during.value), float)
    if during.per is None:
        return during.value, numerator
    denominator = np.bincount(group, weight * during.per)
    if (denominator[cell_of(assignment.lead_arm, CONTROL) :] <= 0).any():
        raise Untestable("empty", "Its denominator is not above 0 in every arm and variant.")
    y = _linearized(during.value, during.per, numerator[group], denominator[group])
    return y, safe_divide(numerator, denominator)


def _linearized(
    value: Floats, per: Floats, numerator: Array | float, denominator: Array | float
) -> Floats:
    ratio = safe_divide(numerator, denominator)
    return ratio + safe_divide(value - ratio * per, denominator)


def _require_finite(*windows: MetricValues | None) -> None:
    columns = [c for w in windows if w is not None for c in (w.value, w.per) if c is not None]
    if bad := sum(int((~np.isfinite(column)).sum()) for column in columns):
        raise Untestable("invalid", f"It has {n_of(bad, 'value')} that are NaN or infinite.")


def _require_variation(during: MetricValues, cap: float | None) -> None:
    capped = " after winsorizing" if cap else ""
    if not during.value.any():
        raise Untestable("empty", f"It is 0 or blank for every unit{capped}.")
    pooled = during.pooled()
    if np.ptp(pooled) <= 1e-14 * abs(pooled[0]):
        raise Untestable("constant", f"It is {pooled[0]:.6g} for every unit{capped}.")


def _few_events_warnings(during: MetricValues, assignment: Assignment) -> list[str]:
    """A cell with hardly any events shows hardly any variance, however uncertain its rate is."""
    usual = np.median(during.value[:: len(during.value) // 10_000 + 1])
    if (unusual := during.value != usual).mean() >= 0.5:
        return []
    first = cell_of(assignment.lead_arm, CONTROL)
    events = np.bincount(assignment.cell_of_unit, unusual).astype(int)[first:]
    arm, variant = CELLS[first + int(events.argmin())]
    advice = (
        f"Only {n_of(int(events.min()), 'unit')} in the {arm} arm's {variant} "
        f"group had a value other than {usual:g}. With so few, intervals can be far too narrow. "
        "Use a commoner metric, or a larger or longer test."
    )
    return [advice] if events.min() < FEW_EVENTS else []


def outlier_warnings(metric: Outcomes, y: Floats) -> list[str]:
    """A warning if a few units dominate `y`: the metric, winsorized and less any `before`.

    It advises a cap or a floor only after trying that it helps.
    """
    cap, floor = metric.cap, metric.floor
    few = max(FEW_UNITS, len(y) // 1000)
    if len(y) < 20 * few or (share := _share_of_variance(y, few)) <= MAX_VARIANCE_SHARE:
        return []
    seen = (
        f"{few:,} of {len(y):,} units carry {share:.0%} of the variance, so the test can detect "
        "little."
    )
    for tail in TAILS:
        lower, higher = max(floor or 0, tail), min(cap or 1, 1 - tail)
        for new_cap, new_floor in ((higher, floor), (cap, lower), (higher, lower)):
            other = replace(metric, cap=new_cap, floor=new_floor)
            before = other.winsorized(metric.before).pooled() if metric.before else 0
            tried = other.winsorized(metric.during).pooled() - before
            if np.ptp(tried) > 0 and _share_of_variance(tried, few) <= MAX_VARIANCE_SHARE:
                changes = {"cap": (cap, new_cap), "floor": (floor, new_floor)}
                settings = " and ".join(
                    f"`{key}: {new:g}`" for key, (old, new) in changes.items() if new != old
                )
                return [f"{seen} If they are outliers, winsorize the metric with {settings}."]
    return [
        f"{seen} No `cap` or `floor` of up to {TAILS[-1]:.0%} of the units would mend that, so "
        "use a steadier metric, or more units."
    ]


def _share_of_variance(y: Floats, few: int) -> float:
    squares = (y - y.mean()) ** 2
    return float(safe_divide(np.sort(squares)[-few:].sum(), squares.sum()))
