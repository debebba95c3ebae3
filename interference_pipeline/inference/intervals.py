"""From an estimate to the interval that a result shows."""

from dataclasses import dataclass

from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.result import Interval
from interference_pipeline.inference.spillover import Spillover
from interference_pipeline.spec import Analysis


@dataclass(frozen=True)
class Intervals:
    alpha: float
    chebyshev: bool
    base: float | None
    """What relative figures divide by."""

    @classmethod
    def of(cls, settings: Analysis, control_mean: float, lead_effect: Estimate) -> "Intervals":
        # A control mean that could as well be 0 gives percentages no meaning.
        base = abs(control_mean) if abs(control_mean) > 3 * lead_effect.std_error else None
        return cls(settings.alpha, settings.rule == "chebyshev", base)

    def plain(self, estimate: Estimate) -> Interval:
        return self._around(estimate, estimate.margin(self.alpha))

    def by_rule(self, tested: Estimate | Spillover) -> Interval:
        """An interval that bears on the verdict follows its rule, so the two never conflict."""
        estimate = tested.estimate if isinstance(tested, Spillover) else tested
        return self._around(estimate, tested.margin(self.alpha, chebyshev=self.chebyshev))

    def _around(self, estimate: Estimate, margin: float) -> Interval:
        value, low, high = estimate.value, estimate.value - margin, estimate.value + margin
        return Interval(
            estimate=value,
            std_error=estimate.std_error,
            low=low,
            high=high,
            relative=value / self.base if self.base else None,
            relative_low=low / self.base if self.base else None,
            relative_high=high / self.base if self.base else None,
        )
