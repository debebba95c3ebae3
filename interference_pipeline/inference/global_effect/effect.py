"""One metric's fit to exposure, and the global treatment effect and the bias that follow
from it.
"""

from dataclasses import dataclass, replace

import numpy as np

from interference_pipeline.arrays import Bools, Floats, dot, safe_divide
from interference_pipeline.inference.estimate import Estimate, variance_of_sum
from interference_pipeline.inference.global_effect.exposure_model import (
    Counterfactuals,
    ExposureModel,
)
from interference_pipeline.inference.global_effect.matrices import inverse, product, quadratic
from interference_pipeline.inference.global_effect.model_averaging import (
    LARGEST_DIRECT,
    Likelihood,
    ModelAverage,
    average_models,
)
from interference_pipeline.inference.global_effect.moments import moments_of
from interference_pipeline.inference.outcomes import PreparedOutcomes


@dataclass(frozen=True)
class FittedOutcome:
    """The fit of one number per unit. It is made on `y`, the standardized outcome."""

    y: Floats
    mean: float
    scale: float
    fit: ModelAverage

    def given(self, feature: str) -> "FittedOutcome":
        """The same outcome under only those models that include this feature."""
        return replace(self, fit=self.fit.given(feature))


def fit_outcome(counterfactuals: Counterfactuals, values: Floats) -> FittedOutcome | None:
    """None if the outcome does not vary, or the draw does not vary anyone's neighbours."""
    if not np.ptp(values):
        return None
    y = counterfactuals.model.standardized(values)
    likelihood = Likelihood.of(moments_of(counterfactuals.sample, y))
    if not likelihood.sees_neighbours:
        return None
    fit = average_models(likelihood, counterfactuals.sizes)
    return FittedOutcome(y, float(values.mean()), float(values.std()), fit)


@dataclass(frozen=True)
class DeltaMethodTerm:
    """A function of the fitted coefficients, with its gradient for the delta method."""

    value: float
    contrasts: Floats
    """The gradient: one row for the metric's fit, and one for its denominator's."""
    mean_weight: float = 0
    """The derivative with respect to the measured units' mean."""

    def plus(self, other: "DeltaMethodTerm", times: float = 1) -> "DeltaMethodTerm":
        return DeltaMethodTerm(
            self.value + times * other.value,
            self.contrasts + times * other.contrasts,
            self.mean_weight + times * other.mean_weight,
        )

    def over(self, other: "DeltaMethodTerm") -> "DeltaMethodTerm":
        ratio = self.value / other.value
        change = self.plus(other, -ratio)
        return DeltaMethodTerm(
            ratio, change.contrasts / other.value, change.mean_weight / other.value
        )


@dataclass(frozen=True)
class LaunchEffect:
    """The global treatment effect of treating some set of units rather than none."""

    effect: Estimate
    untreated: Estimate
    """The metric's mean with nobody treated."""
    covariance: float
    """The covariance of `effect` and `untreated`."""
    bias: Estimate
    """The lead arm's plain difference less the effect."""

    def times(self, units: int) -> "LaunchEffect":
        """The effect summed over so many units."""
        effect, untreated, bias = (e.times(units) for e in (self.effect, self.untreated, self.bias))
        return LaunchEffect(effect, untreated, self.covariance * units**2, bias)


@dataclass(frozen=True)
class FittedMetric:
    """A metric's fit. A ratio is fitted as two outcomes, as treatment may move its denominator.

    With r the pooled ratio, they are (numerator − r × denominator) and the denominator, both over
    the denominator's mean. Under any assignment the ratio is then r plus the first over the second.
    """

    counterfactuals: Counterfactuals
    outcome: FittedOutcome
    per: FittedOutcome | None
    pooled_ratio: float

    @classmethod
    def of(cls, model: ExposureModel, metric: PreparedOutcomes) -> "FittedMetric | None":
        now, before = metric.during, metric.before
        ratio = 0 if now.per is None else float(now.value.mean() / now.per.mean())
        values = now.pooled() - ratio
        counterfactuals = Counterfactuals(model, model.sample(values, now, before))
        if not (outcome := fit_outcome(counterfactuals, values)):
            return None
        per = None if now.per is None else fit_outcome(counterfactuals, now.per / now.per.mean())
        return cls(counterfactuals, outcome, per, ratio)

    def given(self, feature: str) -> "FittedMetric":
        return replace(self, outcome=self.outcome.given(feature))

    @property
    def linear_spillover(self) -> Estimate:
        """γ by plain instrumental variables. Weights fitted to the moments would flatter a test."""
        likelihood = self.outcome.fit.likelihood
        moments, kept = likelihood.moments, likelihood.share + 1
        prior = np.eye(kept) / LARGEST_DIRECT**2
        weights = np.zeros(len(moments.products))
        weights[:kept] = inverse(moments.products[:kept, :kept] + prior)[-1]
        found = replace(moments.error(weights), value=dot(weights, moments.products[:, -1]))
        return found.times(self.outcome.scale)

    def mean_in(self, world: Floats) -> DeltaMethodTerm:
        """The metric's mean in a counterfactual `world`, which is given as each feature's mean."""
        change = world - self.counterfactuals.as_run
        mean = _mean_of(self.outcome, change, 0)
        if self.per:
            mean = mean.over(_mean_of(self.per, change, 1))
        return replace(mean, value=mean.value + self.pooled_ratio)

    def has_mean_in(self, world: Floats) -> bool:
        """Whether a ratio's fitted denominator stays above 0 in this counterfactual."""
        return not self.per or _mean_of(self.per, world - self.counterfactuals.as_run, 1).value > 0

    def estimate(self, term: DeltaMethodTerm) -> Estimate:
        own = self.outcome.fit.estimate(term.contrasts[0])
        variance = own.variance + term.mean_weight**2 * self._variance_of_mean()
        if self.per:
            variance += self.per.fit.estimate(term.contrasts[1]).variance
        return Estimate(term.value, variance, own.df)

    def launch(self, treated: Bools | None, plain_difference: Estimate) -> LaunchEffect | None:
        """The effect of treating these units, or everyone; None if a denominator would vanish."""
        world = (
            self.counterfactuals.everyone if treated is None else self.counterfactuals.only(treated)
        )
        nobody = np.zeros(len(world))
        if not (self.has_mean_in(world) and self.has_mean_in(nobody)):
            return None
        before, after = self.mean_in(nobody), self.mean_in(world)
        change = after.plus(before, -1)
        effect, untreated = self.estimate(change), self.estimate(before)
        covariance = (self.estimate(after).variance - effect.variance - untreated.variance) / 2
        shared = self._covariance_with_lead_arm(change, plain_difference)
        error = Estimate(
            plain_difference.value - effect.value,
            variance_of_sum(plain_difference, effect, -shared),
            min(plain_difference.df, effect.df),
        )
        return LaunchEffect(effect, untreated, covariance, error)

    def _covariance_with_lead_arm(self, term: DeltaMethodTerm, plain_difference: Estimate) -> float:
        """Both estimates rest on one draw. The lead arm's error is that of the last moment."""
        fit, lead_arm = self.outcome.fit, self.outcome.fit.features.index("lead arm")
        moments, weights = fit.likelihood.moments, fit.moment_weights(term.contrasts[0])
        spread = quadratic(moments.covariance, weights) * moments.covariance[lead_arm, lead_arm]
        correlation = safe_divide(product(moments.covariance, weights)[lead_arm], spread**0.5)
        # Spillover adds to the lead arm's error too, but the fit does not share that part.
        in_lead_arm = (self.counterfactuals.sample.covariates["lead arm"] > 0).sum()
        explained = moments.covariance[lead_arm, lead_arm] ** 0.5 * self.outcome.scale / in_lead_arm
        std_error = min(plain_difference.std_error, explained)
        return float(correlation * moments.error(weights).std_error * std_error)

    def _variance_of_mean(self) -> float:
        """How far the measured units' mean may be from that of all who are averaged over."""
        sample = self.counterfactuals.sample
        unmeasured = 1 - len(sample.units) / self.counterfactuals.units.sum()
        if unmeasured <= 0:
            return 0
        sums = np.bincount(sample.group[sample.units], self.outcome.y[sample.units])
        return float(unmeasured * dot(sums, sums) * (self.outcome.scale / len(sample.units)) ** 2)


def _mean_of(outcome: FittedOutcome, change: Floats, row: int) -> DeltaMethodTerm:
    contrasts = np.zeros((2, len(change)))
    contrasts[row] = outcome.scale * change
    value = outcome.mean + dot(outcome.fit.coefficients, contrasts[row])
    return DeltaMethodTerm(value, contrasts, mean_weight=1 if row == 0 else 0)
