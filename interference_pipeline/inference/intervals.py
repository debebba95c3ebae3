"""From an estimate to the interval and the p-value that a result shows."""

from dataclasses import dataclass, replace

from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.result import TestedInterval
from interference_pipeline.inference.spillover import Spillover
from interference_pipeline.spec import Analysis


@dataclass(frozen=True)
class Intervals:
    """Makes intervals at one significance level, with figures relative to one mean."""

    alpha: float
    chebyshev: bool
    base: float | None
    """The mean that relative figures divide by; None for no relative figures."""

    @classmethod
    def of(cls, analysis: Analysis, control_mean: float, plain_difference: Estimate) -> "Intervals":
        # A control mean that could as well be 0 gives percentages no meaning.
        base = abs(control_mean) if abs(control_mean) > 3 * plain_difference.std_error else None
        return cls(analysis.alpha, analysis.rule == "chebyshev", base)

    def plain(self, estimate: Estimate | None) -> TestedInterval | None:
        """Student's interval, or None without an estimate."""
        return replace(self, chebyshev=False).by_rule(estimate)

    def by_rule(self, test: Estimate | Spillover | None) -> TestedInterval | None:
        """The interval by the verdict's rule, for an estimate that must agree with the verdict."""
        if test is None:
            return None
        estimate = test.estimate if isinstance(test, Spillover) else test
        margin = test.margin(self.alpha, chebyshev=self.chebyshev)
        value, low, high = estimate.value, estimate.value - margin, estimate.value + margin
        return TestedInterval(
            estimate=value,
            std_error=estimate.std_error,
            low=low,
            high=high,
            relative=value / self.base if self.base else None,
            relative_low=low / self.base if self.base else None,
            relative_high=high / self.base if self.base else None,
            p_value=self.p_value(test) if estimate.variance else None,
        )

    def p_value(self, test: Estimate | Spillover) -> float:
        """The p-value by the verdict's rule."""
        estimate = test.estimate if isinstance(test, Spillover) else test
        return max(test.p_value, estimate.chebyshev_p_value if self.chebyshev else 0)
