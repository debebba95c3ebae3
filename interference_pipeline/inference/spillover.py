"""The spillover γ of the linear model, from Δ′, from the neighbour test, or from both."""

from dataclasses import dataclass

from interference_pipeline.design.contrast import Contrast
from interference_pipeline.inference.estimates import Estimate
from interference_pipeline.inference.neighbours import NeighbourFit

MOST_CORRELATION = 0.95


@dataclass(frozen=True)
class Spillover:
    estimate: Estimate
    covariance: float
    """With the unit arm's effect."""
    p_value: float

    @classmethod
    def from_delta(cls, delta: Estimate, unit_effect: Estimate, contrast: Contrast) -> "Spillover":
        """γ = −Δ′/D."""
        d = contrast.between_arms
        return cls(delta.times(-1 / d), -unit_effect.variance / d, delta.p_value)

    @classmethod
    def from_neighbours(cls, fit: NeighbourFit) -> "Spillover":
        return cls(fit.spillover, fit.covariance, fit.p_value)

    def missed(self, contrast: Contrast) -> Estimate:
        """What a launch adds to the effect that the unit arm sees."""
        return self.estimate.times(contrast.launch - contrast.unit_arm)

    def launch_effect(self, unit_effect: Estimate, contrast: Contrast) -> Estimate:
        missed = self.missed(contrast)
        covariance = self.covariance * (contrast.launch - contrast.unit_arm)
        variance = _variance_of_sum(unit_effect, missed, covariance)
        return Estimate(unit_effect.value + missed.value, variance, min(unit_effect.df, missed.df))


def combine(by_delta: Spillover, fit: NeighbourFit, contrast: Contrast) -> tuple[Spillover, float]:
    """The two estimates weighted by precision, and the p-value that they agree."""
    a, b = by_delta.estimate, fit.spillover
    covariance = -fit.covariance / contrast.between_arms
    w = b.variance / (a.variance + b.variance)
    variance = _variance_of_sum(a.times(w), b.times(1 - w), w * (1 - w) * covariance)
    # The weights are estimates too: Meier's (1953) allowance, and Satterthwaite's df.
    variance *= 1 + 4 * w * (1 - w) * (1 / a.df + 1 / b.df)
    df = 1 / (w**2 / a.df + (1 - w) ** 2 / b.df)
    both = Estimate(w * a.value + (1 - w) * b.value, variance, df)
    p_value = both.p_value
    if fit.exact_p_value is not None:
        # With no normal law to lean on, the tests share α in proportion to their weights.
        p_value = min(1, a.p_value / max(w, 1e-12), fit.exact_p_value / max(1 - w, 1e-12))
    gap = Estimate(a.value - b.value, _variance_of_sum(a, b, -covariance), min(a.df, b.df))
    return Spillover(both, w * by_delta.covariance + (1 - w) * fit.covariance, p_value), gap.p_value


def _variance_of_sum(a: Estimate, b: Estimate, covariance: float) -> float:
    """The covariance is estimated apart from the variances, so it is held to what they allow."""
    most = MOST_CORRELATION * a.std_error * b.std_error
    return a.variance + b.variance + 2 * min(most, max(-most, covariance))
