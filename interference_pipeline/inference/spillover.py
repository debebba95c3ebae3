"""The spillover γ of the linear model, from Δ′, from the neighbour test, or from both."""

from dataclasses import dataclass, field
from typing import Literal

from interference_pipeline.design.contrast import Contrast
from interference_pipeline.inference.estimate import Estimate, variance_of_sum
from interference_pipeline.inference.neighbours import NeighbourFit
from interference_pipeline.networks.wording import Wording

MIN_CONTRAST = 0.005
"""Under this contrast D, dividing Δ′ by D would give no useful estimate of γ."""
DISAGREEMENT = 0.01
"""The p-value under which the two tests are said to disagree."""
MAX_WIDENING = 1.25
"""A fit to both arms gives way to Δ′ if its interval is over so many times as wide.

Always taking the narrower of the two would favour whichever variance was too small by chance.
"""


@dataclass(frozen=True)
class Spillover:
    """One test's estimate of γ."""

    estimate: Estimate
    covariance: float
    """The estimate's covariance with the unit arm's effect."""
    p_value: float
    exact: bool = False
    """Whether the p-value rests on redrawn neighbours."""

    @classmethod
    def from_delta(cls, delta: Estimate, unit_effect: Estimate, contrast: Contrast) -> "Spillover":
        """γ = −Δ′/D."""
        d = contrast.between_arms
        return cls(delta.times(-1 / d), -unit_effect.variance / d, delta.p_value)

    def margin(self, alpha: float, *, chebyshev: bool = False) -> float:
        """Half the interval's width, widened to reach 0 if even an exact test does not reject."""
        margin = self.estimate.margin(alpha, chebyshev=chebyshev)
        return max(margin, abs(self.estimate.value)) if self.p_value > alpha else margin

    def launch_effect(self, unit_effect: Estimate, contrast: Contrast) -> Estimate:
        """The linear model's launch effect: the unit arm's effect plus the spillover it misses."""
        share_missed = contrast.launch - contrast.unit_arm
        spillover, covariance = self.estimate.times(share_missed), self.covariance * share_missed
        variance = variance_of_sum(unit_effect, spillover, covariance)
        df = min(unit_effect.df, spillover.df)
        return Estimate(unit_effect.value + spillover.value, variance, df)


@dataclass(frozen=True)
class SpilloverTests:
    """The tests of spillover that the data allows. A lone test is the combined test too."""

    delta: Spillover | None = None
    neighbour: Spillover | None = None
    combined: Spillover | None = None
    agreement_p_value: float | None = None
    warnings: list[str] = field(default_factory=list)

    def named(self, test: Literal["delta", "combined", "neighbour"]) -> Spillover | None:
        return {"delta": self.delta, "neighbour": self.neighbour, "combined": self.combined}[test]


def spillover_tests(
    unit_effect: Estimate,
    delta: Estimate | None,
    fit: NeighbourFit | None,
    contrast: Contrast,
    wording: Wording,
) -> SpilloverTests:
    """Gather and combine the tests. A `fit` that uses both arms is already the combined test."""
    by_delta, warnings = None, []
    if delta and contrast.between_arms > MIN_CONTRAST:
        by_delta = Spillover.from_delta(delta, unit_effect, contrast)
    elif delta:
        warnings.append(
            f"These clusters keep {wording.neighbours} together no better than chance, so Δ′ says "
            "next to nothing about spillover along this graph."
        )
    exact = fit is not None and fit.exact_p_value is not None
    by_neighbours = Spillover(fit.spillover, fit.covariance, fit.p_value, exact) if fit else None
    if delta and fit and fit.uses_both_arms:
        gives_way = by_delta and is_much_wider(fit.spillover, by_delta.estimate)
        combined = by_delta if gives_way else by_neighbours
        return SpilloverTests(by_delta, None, combined, None, warnings)
    if not (by_delta and fit):
        return SpilloverTests(by_delta, by_neighbours, by_delta or by_neighbours, None, warnings)
    combined, agreement = combine(by_delta, fit, contrast)
    if agreement < DISAGREEMENT:
        warnings.append(
            "Δ′ and the neighbour test clearly disagree on the size of the spillover, so "
            "it does not simply follow direct neighbours. Trust Δ′ over the linear model."
        )
    return SpilloverTests(by_delta, by_neighbours, combined, agreement, warnings)


def is_much_wider(by_fit: Estimate, by_delta: Estimate) -> bool:
    """Whether the fit to both arms measures γ so poorly that Δ′ stands in for it."""
    return by_fit.margin(0.05) > MAX_WIDENING * by_delta.margin(0.05)


def weight_of_delta(by_delta: Spillover, fit: NeighbourFit) -> float:
    """The weight of the Δ′ test's estimate in the combined one."""
    return fit.spillover.variance / (by_delta.estimate.variance + fit.spillover.variance)


def combine(by_delta: Spillover, fit: NeighbourFit, contrast: Contrast) -> tuple[Spillover, float]:
    """The inverse-variance weighted mean of the two estimates, and the p-value that they agree."""
    a, b = by_delta.estimate, fit.spillover
    covariance = -fit.covariance / contrast.between_arms
    w = weight_of_delta(by_delta, fit)
    variance = variance_of_sum(a.times(w), b.times(1 - w), w * (1 - w) * covariance)
    # The weights are estimates too: Meier's (1953) allowance, and Satterthwaite's df.
    variance *= 1 + 4 * w * (1 - w) * (1 / a.df + 1 / b.df)
    df = 1 / (w**2 / a.df + (1 - w) ** 2 / b.df)
    estimate = Estimate(w * a.value + (1 - w) * b.value, variance, df)
    p_value = estimate.p_value
    if fit.exact_p_value is not None:
        # With no normal law to lean on, the tests share α by a weighted Bonferroni rule.
        p_value = min(1, a.p_value / max(w, 1e-12), fit.exact_p_value / max(1 - w, 1e-12))
    gap = Estimate(a.value - b.value, variance_of_sum(a, b, -covariance), min(a.df, b.df))
    unit_covariance = w * by_delta.covariance + (1 - w) * fit.covariance
    return Spillover(estimate, unit_covariance, p_value, fit.exact_p_value is not None), gap.p_value
