"""An estimate with its variance, and the p-values and intervals that follow."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from interference_pipeline.arrays import Floats

MAX_CORRELATION = 0.95
"""Two estimates' covariance is clipped so that their correlation is at most this."""


@dataclass(frozen=True)
class Estimate:
    """A point estimate, with its variance and degrees of freedom."""

    value: float
    variance: float
    df: float
    """Student's degrees of freedom; infinite for the normal distribution."""

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance)

    @property
    def p_value(self) -> float:
        return float(2 * scipy.special.stdtr(self.df, -abs(self.value) / self.std_error))

    @property
    def chebyshev_p_value(self) -> float:
        """min(1, σ̂²/Δ′²): at most α exactly when Chebyshev's rule, |Δ′| ≥ σ̂/√α, rejects."""
        return self.variance / max(self.variance, self.value**2)

    def margin(self, alpha: float, *, chebyshev: bool = False) -> float:
        """Half the width of the 1 − α interval."""
        critical = alpha**-0.5 if chebyshev else scipy.special.stdtrit(self.df, 1 - alpha / 2)
        return float(critical * self.std_error)

    def detectable(self, alpha: float, power: float, *, chebyshev: bool = False) -> float:
        """The minimum detectable effect of a two-sided test with this `power`."""
        power_margin = float(scipy.special.stdtrit(self.df, power)) * self.std_error
        return self.margin(alpha, chebyshev=chebyshev) + power_margin

    def times(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.variance * factor**2, self.df)

    def plus_errors(self, errors: Iterable["Estimate"]) -> "Estimate":
        """The estimate with further independent errors, and Satterthwaite's degrees of freedom."""
        if not (parts := [error for error in errors if error.variance]):
            return self
        variance = sum(part.variance for part in (self, *parts))
        inverse_df = sum((part.variance / variance) ** 2 / part.df for part in (self, *parts))
        return Estimate(self.value, variance, 1 / inverse_df if inverse_df else math.inf)


def variance_of_sum(a: Estimate, b: Estimate, covariance: float) -> float:
    """Var(a + b). The covariance is estimated separately, so it is clipped to a possible value."""
    limit = MAX_CORRELATION * a.std_error * b.std_error
    return a.variance + b.variance + 2 * min(limit, max(-limit, covariance))


def fieller_interval(
    numerator: Estimate, denominator: Estimate, covariance: float, alpha: float
) -> tuple[float, float] | None:
    """Fieller's interval for numerator/|denominator|; None if the denominator may be 0.

    The interval contains 0 exactly when the numerator's own interval does.
    """
    critical = (numerator.margin(alpha) / numerator.std_error) ** 2
    if denominator.value**2 <= max(9, 2 * critical) * denominator.variance:
        return None
    limit = MAX_CORRELATION * numerator.std_error * denominator.std_error
    covariance = math.copysign(1, denominator.value) * min(limit, max(-limit, covariance))
    a = denominator.value**2 - critical * denominator.variance
    b = numerator.value * abs(denominator.value) - critical * covariance
    half_width = math.sqrt(max(0, b * b - a * (numerator.value**2 - critical * numerator.variance)))
    return (b - half_width) / a, (b + half_width) / a


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down adjusted p-values, in the order given."""
    order = np.argsort(p_values)
    products = np.asarray(p_values)[order] * np.arange(len(order), 0, -1)
    return [float(p) for p in np.minimum(1, np.maximum.accumulate(products))[np.argsort(order)]]


def monte_carlo_p_value(observed: float, redrawn: Floats) -> float:
    """A Monte Carlo p-value that is valid at any number of redraws. Ties count as extreme."""
    return float((1 + (abs(redrawn) >= abs(observed) * (1 - 1e-9)).sum()) / (1 + len(redrawn)))


def affordable_redraws(units: int) -> int:
    """How many redraws to make: 1,999 up to 50,000 units, falling to 99 above half a million."""
    return 100 * min(20, max(1, 1_000_000 // units)) - 1
