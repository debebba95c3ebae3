"""A metric's values by unit and period, and the outcome and covariate that the estimators take."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, safe_divide
from interference_pipeline.choices import Adjustment
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CELLS, CONTROL, cell_of
from interference_pipeline.errors import n_of
from interference_pipeline.inference.covariates import Covariates, best_predictor
from interference_pipeline.inference.metric_values import MetricValues, linearized
from interference_pipeline.inference.result import Status, VarianceReduction
from interference_pipeline.spec import HISTORY

FEW_EVENTS = 10
"""A cell with fewer events is warned of. An event is a value other than the usual one."""
FEW_UNITS, MAX_VARIANCE_SHARE = 5, 0.5
"""Outliers are warned of if so few units (or 0.1%, if more) carry this share of the variance."""
TAILS = (0.01, 0.05)
"""The shares of units that the advice on outliers tries winsorizing."""


class Untestable(Exception):
    """Raised for a metric that allows no test. The other metrics are still analyzed."""

    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Period:
    """A metric's values in a span of days that is estimated apart, such as a week."""

    name: str
    """The period's name in the rows of estimates, such as "week 2"."""
    first_day: dt.date
    last_day: dt.date
    values: MetricValues | None
    """The values on the period's days; None if the activity has none of those days."""
    days: int | None = None
    """The number of days with data, given only for a metric that grows with the days."""


@dataclass(frozen=True, kw_only=True)
class RampPhase(Period):
    """A period in which one phase of a ramp ran."""

    experiment: str
    """The experiment that ran on these days."""
    enrolled: Bools
    """The units that had their variant by then."""


@dataclass(frozen=True)
class Outcomes:
    """One metric's values during the experiment and, if they are known, before it."""

    during: MetricValues
    before: MetricValues | None = None
    cap: float | None = None
    floor: float | None = None
    phases: Sequence[RampPhase] = ()
    has_natural_zero: bool = True
    """False if the metric's mean is arbitrary, so that effects in per cent would mean nothing."""
    covariates: Covariates | None = None
    weeks: Sequence[Period] = ()
    """The experiment's weeks, or the thirds of a short one."""
    newcomers: "Outcomes | None" = None
    """The same metric for the newcomers, if they are analyzed."""

    def winsorized(self, values: MetricValues) -> MetricValues:
        """The values of one window, winsorized at the quantiles `floor` and `cap`."""
        return values.floored(self.floor).capped(self.cap)


def attach_covariates(
    metrics: Mapping[str, Outcomes],
    names: Sequence[str],
    windows: Mapping[str, Sequence[MetricValues]],
    attributes: Sequence[Array],
) -> dict[str, Outcomes]:
    """The metrics, each with the covariates that `analysis.covariates` gives as `names`.

    `windows` has each metric's history, and `attributes` the values of the other names.
    """
    baselines = {}
    if has_history := HISTORY in names:
        baselines = {n: m.winsorized(m.before).pooled() for n, m in metrics.items() if m.before}

    def covariates_of(name: str) -> Covariates | None:
        others = [baseline for other, baseline in baselines.items() if other != name]
        history = windows.get(name, ()) if has_history else ()
        return Covariates(names, history, others, attributes) if names else None

    return {name: replace(m, covariates=covariates_of(name)) for name, m in metrics.items()}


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
    """What is adjusted for, if anything: the baseline, winsorized likewise, or the prediction."""
    variance_reduction: VarianceReduction | None
    """What the covariates achieved, if there are any."""
    has_few_events: bool
    find_warnings: Callable[[], list[str]]
    """Computes the warnings on demand, since advice on outliers is slow and seldom wanted."""


def prepare_outcomes(
    outcomes: Outcomes, assignment: Assignment, adjust: Adjustment
) -> PreparedOutcomes:
    """Winsorize and linearize the participants' values, or raise `Untestable`."""
    units, assignment = assignment.taking_part, assignment.participants
    during, before, reduction = outcomes.during[units], outcomes.before, None
    before = None if before is None or adjust == "none" else before[units]
    _require_finite(during, before)
    original = replace(outcomes, during=during, before=before if adjust == "difference" else None)
    during = outcomes.winsorized(during)
    y, means = _linearize_by_cell(during, assignment)
    _require_variation(during, outcomes.cap or outcomes.floor)
    before = None if before is None else outcomes.winsorized(before)
    if outcomes.covariates and adjust != "none":
        covariates = outcomes.covariates.of(units, outcomes.winsorized)
        before, reduction = best_predictor(covariates, during, before, assignment)
    x, warnings = None if before is None else before.pooled(), []
    if adjust != "none" and (x is None or np.ptp(x) == 0):
        reason = "There is no baseline data" if x is None else "The baseline does not vary"
        reason += " and the covariates predict nothing" if reduction else ""
        warnings.append(f"{reason}, so nothing was adjusted for.")
        x, before, adjust = None, None, "none"
    if x is not None and adjust == "difference":
        y, x = y - x, None
    few_events = few_events_warnings(during, assignment)
    control_mean = float(means[cell_of(assignment.lead_arm, CONTROL)])
    return PreparedOutcomes(
        y,
        x,
        adjust,
        means,
        control_mean,
        during,
        before,
        reduction,
        bool(few_events),
        lambda: warnings + outlier_warnings(original, y) + few_events,
    )


def _linearize_by_cell(during: MetricValues, assignment: Assignment) -> tuple[Floats, Floats]:
    """The outcome and each cell's mean. By the delta method, each cell has its own ratio."""
    cell, stratum = assignment.cell_of_unit, assignment.stratum_of_unit
    sizes = assignment.cell_sizes.reshape(-1, 4)
    weight = assignment.stratum_weights[stratum] / sizes[stratum, cell]
    numerator = np.asarray(np.bincount(cell, weight * during.value), float)
    if during.per is None:
        return during.value, numerator
    denominator = np.bincount(cell, weight * during.per)
    if (denominator[cell_of(assignment.lead_arm, CONTROL) :] <= 0).any():
        raise Untestable("empty", "Its denominator is not above 0 in every arm and variant.")
    y = linearized(during.value, during.per, numerator[cell], denominator[cell])
    return y, safe_divide(numerator, denominator)


def _require_finite(*windows: MetricValues | None) -> None:
    columns = [c for w in windows if w is not None for c in (w.value, w.per) if c is not None]
    if count := sum(int((~np.isfinite(column)).sum()) for column in columns):
        raise Untestable("invalid", f"It has {n_of(count, 'value')} that are NaN or infinite.")


def _require_variation(during: MetricValues, cap: float | None) -> None:
    qualifier = " after winsorizing" if cap else ""
    if not during.value.any():
        raise Untestable("empty", f"It is 0 or blank for every unit{qualifier}.")
    values = during.pooled()
    if np.ptp(values) <= 1e-14 * abs(values[0]):
        raise Untestable("constant", f"It is {values[0]:.6g} for every unit{qualifier}.")


def few_events_warnings(during: MetricValues, assignment: Assignment) -> list[str]:
    """A warning if a cell has hardly any events, which makes its variance look too small."""
    mode = np.median(during.value[:: len(during.value) // 10_000 + 1])
    if (is_event := during.value != mode).mean() >= 0.5:
        return []
    first_cell = cell_of(assignment.lead_arm, CONTROL)
    events = np.bincount(assignment.cell_of_unit, is_event).astype(int)[first_cell:]
    arm, variant = CELLS[first_cell + int(events.argmin())]
    advice = (
        f"Only {n_of(int(events.min()), 'unit')} in the {arm} arm's {variant} "
        f"group had a value other than {mode:g}. With so few, intervals can be far too narrow. "
        "Use a commoner metric, or a larger or longer test."
    )
    return [advice] if events.min() < FEW_EVENTS else []


def outlier_warnings(outcomes: Outcomes, y: Floats) -> list[str]:
    """A warning if a few units dominate `y`: the metric, winsorized and less any `before`.

    A cap or a floor is advised only if trying it helps.
    """
    cap, floor = outcomes.cap, outcomes.floor
    top = max(FEW_UNITS, len(y) // 1000)
    if len(y) < 20 * top or (share := _share_of_variance(y, top)) <= MAX_VARIANCE_SHARE:
        return []
    carriers = f"{top:,} of {len(y):,} units"
    problem = f"{carriers} carry {share:.0%} of the variance, so the test can detect little."
    for tail in TAILS:
        low_cut, high_cut = max(floor or 0, tail), min(cap or 1, 1 - tail)
        for new_cap, new_floor in ((high_cut, floor), (cap, low_cut), (high_cut, low_cut)):
            candidate = replace(outcomes, cap=new_cap, floor=new_floor)
            before = candidate.winsorized(outcomes.before).pooled() if outcomes.before else 0
            new_y = candidate.winsorized(outcomes.during).pooled() - before
            if np.ptp(new_y) > 0 and _share_of_variance(new_y, top) <= MAX_VARIANCE_SHARE:
                changes = {"cap": (cap, new_cap), "floor": (floor, new_floor)}
                keys = [f"`{key}: {new:g}`" for key, (old, new) in changes.items() if new != old]
                advice = " and ".join(keys)
                return [f"{problem} If they are outliers, winsorize the metric with {advice}."]
    return [
        f"{problem} No `cap` or `floor` of up to {TAILS[-1]:.0%} of the units would mend that, so "
        "use a steadier metric, or more units."
    ]


def _share_of_variance(y: Floats, top: int) -> float:
    """The share of the variance that the `top` most extreme units carry."""
    squares = (y - y.mean()) ** 2
    return float(safe_divide(np.sort(squares)[-top:].sum(), squares.sum()))
