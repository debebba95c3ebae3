"""A metric's value for each unit in one window of days."""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Array, Floats, safe_divide


@dataclass(frozen=True)
class MetricValues:
    """A metric's value for each unit in one window, and its denominator if it is a ratio."""

    value: Floats
    per: Floats | None = None

    def __getitem__(self, units: Array | slice) -> "MetricValues":
        return MetricValues(self.value[units], None if self.per is None else self.per[units])

    @property
    def magnitude(self) -> Floats:
        """The metric's size in each unit: its value, or a ratio's denominator."""
        return self.value if self.per is None else self.per

    def capped(self, quantile: float | None) -> "MetricValues":
        """Winsorize from above. A ratio's denominator is capped, so each unit keeps its rate."""
        if quantile is None:
            return self
        if self.per is None:
            return MetricValues(np.minimum(self.value, np.quantile(self.value, quantile)))
        per = np.minimum(self.per, np.quantile(self.per, quantile))
        scale = np.where(per < self.per, safe_divide(per, self.per), 1)
        return MetricValues(self.value * scale, per)

    def floored(self, quantile: float | None) -> "MetricValues":
        """Winsorize from below. For a ratio this raises the lowest rates that are defined."""
        if quantile is None:
            return self
        if self.per is None:
            return MetricValues(np.maximum(self.value, np.quantile(self.value, quantile)))
        if not (has_rate := self.per > 0).any():
            return self
        floor = np.quantile(self.value[has_rate] / self.per[has_rate], quantile) * self.per
        return MetricValues(np.where(has_rate, np.maximum(self.value, floor), self.value), self.per)

    def pooled(self) -> Floats:
        """One number per unit, whose mean is the metric: a ratio is linearized over all units."""
        if self.per is None:
            return self.value
        return linearized(self.value, self.per, self.value.mean(), self.per.mean())


def linearized(
    value: Floats, per: Floats, numerator: Array | float, denominator: Array | float
) -> Floats:
    """A ratio's first-order (delta method) value for each unit, around these two means."""
    ratio = safe_divide(numerator, denominator)
    return ratio + safe_divide(value - ratio * per, denominator)
