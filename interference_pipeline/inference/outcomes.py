"""From a metric's values to the outcome and covariate that the estimators take."""

from dataclasses import dataclass, field, replace

import numpy as np

from interference_pipeline.arrays import Array, Floats, quotient
from interference_pipeline.choices import Adjustment
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import ARMS, CONTROL, VARIANTS
from interference_pipeline.errors import n_of
from interference_pipeline.inference.outliers import outlier_warnings
from interference_pipeline.inference.result import Status

FEW_EVENTS = 10


class Untestable(Exception):
    """A metric that allows no test. It is reported as such, and the others go on."""

    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Values:
    """A metric's value for each unit in one window, and its denominator if it is a ratio."""

    value: Floats
    per: Floats | None = None

    def __getitem__(self, units: Array) -> "Values":
        return Values(self.value[units], None if self.per is None else self.per[units])

    def capped(self, quantile: float | None) -> "Values":
        """A ratio is capped by its denominator, so that each unit keeps its own rate."""
        if quantile is None:
            return self
        if self.per is None:
            return Values(np.minimum(self.value, np.quantile(self.value, quantile)))
        per = np.minimum(self.per, np.quantile(self.per, quantile))
        return Values(self.value * np.where(per < self.per, quotient(per, self.per), 1), per)

    def floored(self, quantile: float | None) -> "Values":
        """A ratio's lowest rates are raised, among the units that have a denominator."""
        if quantile is None:
            return self
        if self.per is None:
            return Values(np.maximum(self.value, np.quantile(self.value, quantile)))
        if not (rated := self.per > 0).any():
            return self
        least = np.quantile(self.value[rated] / self.per[rated], quantile) * self.per
        return Values(np.where(rated, np.maximum(self.value, least), self.value), self.per)

    def pooled(self) -> Floats:
        """One number per unit, whose mean is the metric: a ratio is linearized over all units."""
        if self.per is None:
            return self.value
        return _linearized(self.value, self.per, self.value.mean(), self.per.mean())


@dataclass(frozen=True)
class Observed:
    """A metric in the window under test and, if known, in the window before it."""

    now: Values
    before: Values | None = None
    cap: float | None = None
    floor: float | None = None

    def winsorized(self, values: Values) -> Values:
        """One of its windows, clipped at the quantiles `floor` and `cap`."""
        return values.floored(self.floor).capped(self.cap)


@dataclass(frozen=True)
class Prepared:
    y: Floats
    x: Floats | None
    adjust: Adjustment
    means: Floats
    """By arm and variant, before adjustment."""
    control_mean: float
    """In the lead arm."""
    now: Values
    """Capped, but neither linearized nor adjusted."""
    before: Values | None
    """The same, if it is to be adjusted for."""
    has_few_events: bool
    warnings: list[str] = field(default_factory=list)


def prepare(observed: Observed, drawn: Assignment, adjust: Adjustment) -> Prepared:
    """For the participants alone."""
    now, before = observed.now[drawn.taking_part], observed.before
    before = None if before is None or adjust == "none" else before[drawn.taking_part]
    drawn = drawn.participants
    _require_finite(now, before)
    raw = replace(observed, now=now, before=before if adjust == "difference" else None)
    now = observed.winsorized(now)
    y, means = _by_variant(now, drawn)
    _require_variation(now, observed.cap or observed.floor)
    before = None if before is None else observed.winsorized(before)
    x, warnings = None if before is None else before.pooled(), []
    if adjust != "none" and (x is None or np.ptp(x) == 0):
        why = "There is no baseline data" if x is None else "The baseline does not vary"
        warnings.append(f"{why}, so nothing was adjusted for.")
        x, before, adjust = None, None, "none"
    if x is not None and adjust == "difference":
        y, x = y - x, None
    rarity = _rarity(now, drawn)
    warnings += outlier_advice(raw, y) + rarity
    control_mean = float(means[2 * drawn.lead_arm + CONTROL])
    return Prepared(y, x, adjust, means, control_mean, now, before, bool(rarity), warnings)


def _by_variant(now: Values, drawn: Assignment) -> tuple[Floats, Floats]:
    """The delta method: each arm and variant has its own ratio, of means over weighted strata."""
    group, stratum = drawn.arm_and_variant, drawn.stratum_of_unit
    weight = drawn.stratum_weights[stratum] / drawn.cell_sizes.reshape(-1, 4)[stratum, group]
    top = np.asarray(np.bincount(group, weight * now.value), float)
    if now.per is None:
        return now.value, top
    bottom = np.bincount(group, weight * now.per)
    if (bottom[2 * drawn.lead_arm :] <= 0).any():
        raise Untestable("empty", "Its denominator is not above 0 in every arm and variant.")
    y = _linearized(now.value, now.per, top[group], bottom[group])
    return y, quotient(top, bottom)


def _linearized(value: Floats, per: Floats, top: Array | float, bottom: Array | float) -> Floats:
    ratio = quotient(top, bottom)
    return ratio + quotient(value - ratio * per, bottom)


def _require_finite(*windows: Values | None) -> None:
    columns = [c for w in windows if w is not None for c in (w.value, w.per) if c is not None]
    if bad := sum(int((~np.isfinite(column)).sum()) for column in columns):
        raise Untestable("invalid", f"It has {n_of(bad, 'value')} that are NaN or infinite.")


def _require_variation(now: Values, cap: float | None) -> None:
    capped = " after winsorizing" if cap else ""
    if not now.value.any():
        raise Untestable("empty", f"It is 0 or blank for every unit{capped}.")
    pooled = now.pooled()
    if np.ptp(pooled) <= 1e-14 * abs(pooled[0]):
        raise Untestable("constant", f"It is {pooled[0]:.6g} for every unit{capped}.")


def _rarity(now: Values, drawn: Assignment) -> list[str]:
    """A group with hardly any events shows hardly any variance, however uncertain its rate is."""
    usual = np.median(now.value[:: len(now.value) // 10_000 + 1])
    if (unusual := now.value != usual).mean() >= 0.5:
        return []
    first = 2 * drawn.lead_arm
    events = np.bincount(drawn.arm_and_variant, unusual).astype(int)[first:]
    arm, variant = divmod(first + int(events.argmin()), 2)
    advice = (
        f"Only {n_of(int(events.min()), 'unit')} in the {ARMS[arm]} arm's {VARIANTS[variant]} "
        f"group had a value other than {usual:g}. With so few, intervals can be far too narrow. "
        "Use a commoner metric, or a larger or longer test."
    )
    return [advice] if events.min() < FEW_EVENTS else []


def outlier_advice(metric: Observed, y: Floats) -> list[str]:
    """`y` is the metric winsorized, less its `before` if it has one."""

    def winsorized(cap: float | None, floor: float | None) -> Floats:
        tried = replace(metric, cap=cap, floor=floor)
        before = tried.winsorized(metric.before).pooled() if metric.before else 0
        return tried.winsorized(metric.now).pooled() - before

    return outlier_warnings(y, metric.cap, metric.floor, winsorized)
