"""One metric's fit to exposure, and the launch effect and the bias that follow from the fit."""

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
    """The fit of one number per unit. `y` is the standardized outcome that was fitted."""

    y: Floats
    mean: float
    scale: float
    fit: ModelAverage


def fit_outcome(counterfactuals: Counterfactuals, values: Floats) -> FittedOutcome | None:
    """Fit all models to the values; None if the values or the neighbours' variants do not vary."""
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

    def divided_by(self, other: "DeltaMethodTerm") -> "DeltaMethodTerm":
        ratio = self.value / other.value
        change, divisor = self.plus(other, -ratio), other.value
        return DeltaMethodTerm(ratio, change.contrasts / divisor, change.mean_weight / divisor)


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

    With r the pooled ratio, the two are (numerator − r × denominator) and the denominator, each
    over the denominator's mean. Under any assignment the ratio is r plus the first over the second.
    """

    counterfactuals: Counterfactuals
    outcome: FittedOutcome
    per: FittedOutcome | None
    pooled_ratio: float

    @classmethod
    def of(cls, model: ExposureModel, prepared: PreparedOutcomes) -> "FittedMetric | None":
        """Fit a metric; None if the metric or the neighbours' variants do not vary."""
        now, before = prepared.during, prepared.before
        ratio = 0 if now.per is None else float(now.value.mean() / now.per.mean())
        values = now.pooled() - ratio
        counterfactuals = Counterfactuals(model, model.sample(values, now, before))
        if not (outcome := fit_outcome(counterfactuals, values)):
            return None
        per = None if now.per is None else fit_outcome(counterfactuals, now.per / now.per.mean())
        return cls(counterfactuals, outcome, per, ratio)

    def requiring(self, feature: str) -> "FittedMetric":
        """The same fit, averaged over only those models that include this feature."""
        outcome = replace(self.outcome, fit=self.outcome.fit.requiring(feature))
        return replace(self, outcome=outcome)

    @property
    def linear_spillover(self) -> Estimate:
        """γ by ordinary instrumental variables: GMM's fitted weights would flatter a test."""
        likelihood = self.outcome.fit.likelihood
        moments, size = likelihood.moments, likelihood.share_index + 1
        prior = np.eye(size) / LARGEST_DIRECT**2
        weights = np.zeros(len(moments.products))
        weights[:size] = inverse(moments.products[:size, :size] + prior)[-1]
        gamma = dot(weights, moments.products[:, -1])
        return replace(moments.sampling_error(weights), value=gamma).times(self.outcome.scale)

    def mean_in(self, world: Floats) -> DeltaMethodTerm:
        """The metric's mean in a counterfactual `world`, which is given as each feature's mean."""
        change = world - self.counterfactuals.as_run
        mean = _shifted_mean(self.outcome, change, 0)
        if self.per:
            mean = mean.divided_by(_shifted_mean(self.per, change, 1))
        return replace(mean, value=mean.value + self.pooled_ratio)

    def has_mean_in(self, world: Floats) -> bool:
        """Whether a ratio's fitted denominator stays above 0 in this counterfactual."""
        change = world - self.counterfactuals.as_run
        return not self.per or _shifted_mean(self.per, change, 1).value > 0

    def estimate(self, term: DeltaMethodTerm) -> Estimate:
        """The term's value, with its variance by the delta method."""
        numerator = self.outcome.fit.estimate(term.contrasts[0])
        variance = numerator.variance + term.mean_weight**2 * self._variance_of_mean()
        if self.per:
            variance += self.per.fit.estimate(term.contrasts[1]).variance
        return Estimate(term.value, variance, numerator.df)

    def launch(self, treated: Bools | None, plain_difference: Estimate) -> LaunchEffect | None:
        """The effect of treating these units, or everyone; None if a denominator would vanish."""
        counterfactuals = self.counterfactuals
        world = counterfactuals.everyone if treated is None else counterfactuals.only(treated)
        nobody = np.zeros(len(world))
        if not (self.has_mean_in(world) and self.has_mean_in(nobody)):
            return None
        before, after = self.mean_in(nobody), self.mean_in(world)
        change = after.plus(before, -1)
        effect, untreated = self.estimate(change), self.estimate(before)
        covariance = (self.estimate(after).variance - effect.variance - untreated.variance) / 2
        lead_covariance = self._covariance_with_lead_arm(change, plain_difference)
        bias = Estimate(
            plain_difference.value - effect.value,
            variance_of_sum(plain_difference, effect, -lead_covariance),
            min(plain_difference.df, effect.df),
        )
        return LaunchEffect(effect, untreated, covariance, bias)

    def _covariance_with_lead_arm(self, term: DeltaMethodTerm, plain_difference: Estimate) -> float:
        """The term's covariance with the plain difference, which rests on the same draw.

        The plain difference's sampling error is taken from the last moment, "lead arm".
        """
        fit, lead_arm = self.outcome.fit, self.outcome.fit.features.index("lead arm")
        moments, weights = fit.likelihood.moments, fit.moment_weights(term.contrasts[0])
        spread = quadratic(moments.covariance, weights) * moments.covariance[lead_arm, lead_arm]
        correlation = safe_divide(product(moments.covariance, weights)[lead_arm], spread**0.5)
        # Spillover adds to the lead arm's error too, but the fit does not share that part.
        units = (self.counterfactuals.sample.covariates["lead arm"] > 0).sum()
        moment_sd = moments.covariance[lead_arm, lead_arm] ** 0.5
        std_error = min(plain_difference.std_error, moment_sd * self.outcome.scale / units)
        return float(correlation * moments.sampling_error(weights).std_error * std_error)

    def _variance_of_mean(self) -> float:
        """The variance of the measured units' mean, as an estimate of all averaged units' mean."""
        sample = self.counterfactuals.sample
        share_left = 1 - len(sample.units) / self.counterfactuals.units.sum()
        if share_left <= 0:
            return 0
        sums = np.bincount(sample.group[sample.units], self.outcome.y[sample.units])
        return float(share_left * dot(sums, sums) * (self.outcome.scale / len(sample.units)) ** 2)


def _shifted_mean(outcome: FittedOutcome, change: Floats, row: int) -> DeltaMethodTerm:
    """An outcome's mean after this `change` in the features' means. `row` is its gradient's row."""
    contrasts = np.zeros((2, len(change)))
    contrasts[row] = outcome.scale * change
    value = outcome.mean + dot(outcome.fit.coefficients, contrasts[row])
    return DeltaMethodTerm(value, contrasts, mean_weight=1 if row == 0 else 0)
