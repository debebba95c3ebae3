"""One metric's fit to exposure, and the launch effect and the bias that follow from the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from interference_pipeline.arrays import Bools, Floats, dot, safe_divide
from interference_pipeline.choices import OneWay
from interference_pipeline.design.cells import CONTROL, TREATMENT
from interference_pipeline.inference.estimate import Estimate, variance_of_sum
from interference_pipeline.inference.global_effect.counterfactuals import (
    NOBODY,
    Counterfactuals,
    Scenario,
    launched_to,
    uniformly,
)
from interference_pipeline.inference.global_effect.exposure_model import ExposureModel
from interference_pipeline.inference.global_effect.model_averaging import (
    LARGEST_DIRECT,
    Likelihood,
    ModelAverage,
    average_models,
)
from interference_pipeline.inference.global_effect.moments import Moments, moments_of
from interference_pipeline.inference.global_effect.sample import Sample, standardized
from interference_pipeline.inference.matrices import inverse, product, quadratic
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import PreparedOutcomes
from interference_pipeline.networks.features import along


@dataclass(frozen=True)
class FittedOutcome:
    """The fit of one number per unit. `y` is the standardized outcome that was fitted."""

    y: Floats
    mean: float
    scale: float
    fit: ModelAverage


def fitted_values(metric: MetricValues) -> tuple[Floats, Floats | None, float]:
    """The one or two outcomes that a metric is fitted as, and its ratio; see `FittedMetric`."""
    if metric.per is None:
        return metric.value, None, 0
    ratio = float(metric.value.mean() / metric.per.mean())
    return metric.pooled() - ratio, metric.per / metric.per.mean(), ratio


def fit_outcome(
    counterfactuals: Counterfactuals,
    values: Floats,
    likelihood_of: Callable[[Moments], Likelihood] = Likelihood.of,
) -> FittedOutcome | None:
    """Fit all models to the values; None if the values or the neighbours' variants do not vary."""
    if not np.ptp(values):
        return None
    y = standardized(counterfactuals.model.network.units, counterfactuals.sample.units, values)
    likelihood = likelihood_of(moments_of(counterfactuals.sample, y))
    if not likelihood.sees_neighbours:
        return None
    fit = average_models(likelihood, counterfactuals.sizes)
    if likelihood.moments.creators:
        moments = _with_creator_variances(fit, counterfactuals)
        fit = average_models(likelihood_of(moments), counterfactuals.sizes)
    return FittedOutcome(y, float(values.mean()), float(values.std()), fit)


def _with_creator_variances(first_fit: ModelAverage, counterfactuals: Counterfactuals) -> Moments:
    """The first fit's moments, with the variances of the creators' effects estimated from it."""
    moments, coefficients = first_fit.likelihood.moments, first_fit.coefficients
    response, creators = first_fit.moment_weights(np.eye(len(coefficients))).T, []
    for effects in moments.creators:
        spillover = dot(coefficients, counterfactuals.spillover(only=effects.creators.direction))
        affected = counterfactuals.everyone[effects.share_index]
        creators.append(
            effects.refitted(coefficients, response, float(safe_divide(spillover, affected)))
        )
    return replace(moments, creators=creators)


@dataclass(frozen=True)
class DeltaMethodTerm:
    """A function of the fitted coefficients, with its gradient for the delta method."""

    value: float
    contrasts: Floats
    """The gradient: one row for the metric's fit, and one for its denominator's."""
    mean_weight: float = 0
    """The derivative with respect to the measured units' mean."""
    trigger: "DeltaMethodTerm | None" = None
    """In a triggered analysis: the part of the gradient that is in the trigger rate's own fit."""

    def times(self, factor: float) -> "DeltaMethodTerm":
        parts = self.value * factor, self.contrasts * factor, self.mean_weight * factor
        return DeltaMethodTerm(*parts, self.trigger and self.trigger.times(factor))

    def plus(self, other: "DeltaMethodTerm", times: float = 1) -> "DeltaMethodTerm":
        other = other.times(times)
        trigger = self.trigger or other.trigger
        return DeltaMethodTerm(
            self.value + other.value,
            self.contrasts + other.contrasts,
            self.mean_weight + other.mean_weight,
            self.trigger.plus(other.trigger) if self.trigger and other.trigger else trigger,
        )

    def divided_by(self, other: "DeltaMethodTerm") -> "DeltaMethodTerm":
        ratio = self.value / other.value
        change, divisor = self.plus(other, -ratio), other.value
        trigger = change.trigger and change.trigger.times(1 / divisor)
        return DeltaMethodTerm(
            ratio, change.contrasts / divisor, change.mean_weight / divisor, trigger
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
    per_triggered: Estimate | None = None
    """In a triggered analysis: the effect over the share that triggers."""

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
        sample = model.sample(fitted_values(prepared.during)[0], prepared.during, prepared.before)
        return cls.on(Counterfactuals(model, sample), prepared.during)

    @staticmethod
    def on(
        counterfactuals: Counterfactuals,
        during: MetricValues,
        likelihood_of: Callable[[Moments], Likelihood] = Likelihood.of,
    ) -> "FittedMetric | None":
        """Fit the values of the sample's units to its regressors; None as for `of`."""
        values, per, ratio = fitted_values(during)
        if not (outcome := fit_outcome(counterfactuals, values, likelihood_of)):
            return None
        denominator = None if per is None else fit_outcome(counterfactuals, per, likelihood_of)
        return FittedMetric(counterfactuals, outcome, denominator, ratio)

    def refitted(self, during: MetricValues) -> "FittedMetric | None":
        """The same regression for other values of the same units, such as one week's."""
        return self.on(self.counterfactuals, during)

    def requiring(self, feature: str) -> Self:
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

    def mean_in(self, scenario: Scenario) -> DeltaMethodTerm:
        """The metric's mean in a scenario."""
        return self._ratio_of(self._parts_in(scenario))

    def estimate(self, term: DeltaMethodTerm) -> Estimate:
        """The term's value, with its variance by the delta method."""
        numerator = self.outcome.fit.estimate(term.contrasts[0])
        variance = numerator.variance + term.mean_weight**2 * self._variance_of_mean()
        if self.per:
            variance += self.per.fit.estimate(term.contrasts[1]).variance
        return Estimate(term.value, variance, numerator.df)

    @cached_property
    def spillover_by_direction(self) -> dict[OneWay, Estimate]:
        """Where two directions were fitted: the effect of treating all neighbours in only one.

        It is the mean over all units, and over a unit's own two variants. Only models that have
        the direction count, since the others would pass a faint spillover off as exactly 0.
        """

        def spillover(direction: OneWay) -> Estimate:
            fit = self.requiring(along("share", direction))
            control, treated = (
                fit.mean_in(uniformly(z, 1, direction)).plus(fit.mean_in(uniformly(z, 0)), -1)
                for z in (CONTROL, TREATMENT)
            )
            return fit.estimate(control.plus(treated).times(1 / 2))

        return {
            direction: spillover(direction) for direction in self.outcome.fit.features.directions
        }

    def launch(self, treated: Bools | None, plain_difference: Estimate) -> LaunchEffect | None:
        """The effect of treating these units, or everyone; None if a denominator would vanish."""
        parts = [self._parts_in(scenario) for scenario in (NOBODY, launched_to(treated))]
        if any(denominator.value <= 0 for part in parts for denominator in part[1:]):
            return None
        before, after = map(self._ratio_of, parts)
        change = after.plus(before, -1)
        effect, untreated = self.estimate(change), self.estimate(before)
        covariance = (self.estimate(after).variance - effect.variance - untreated.variance) / 2
        lead_covariance = self._covariance_with_lead_arm(change, plain_difference)
        bias = Estimate(
            plain_difference.value - effect.value,
            variance_of_sum(plain_difference, effect, -lead_covariance),
            min(plain_difference.df, effect.df),
        )
        return LaunchEffect(
            effect, untreated, covariance, bias, self._per_triggered(change, treated)
        )

    def _parts_in(self, scenario: Scenario) -> list[DeltaMethodTerm]:
        """The mean of `outcome` in a scenario, and then that of `per`, if there is one."""
        change = scenario(self.counterfactuals) - self.counterfactuals.as_run
        outcomes, sample = filter(None, (self.outcome, self.per)), self.counterfactuals.sample
        return [shifted_mean(outcome, sample, change, row) for row, outcome in enumerate(outcomes)]

    def _ratio_of(self, parts: list[DeltaMethodTerm]) -> DeltaMethodTerm:
        mean = parts[0].divided_by(parts[1]) if self.per else parts[0]
        return replace(mean, value=mean.value + self.pooled_ratio)

    def _per_triggered(self, effect: DeltaMethodTerm, treated: Bools | None) -> Estimate | None:
        """The effect per triggered unit, which only a triggered analysis has."""
        return None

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
        share_left = 1 - len(sample.units) / self.counterfactuals.averaged.sum()
        if share_left <= 0:
            return 0
        sums = np.bincount(sample.group[sample.units], self.outcome.y[sample.units])
        return float(share_left * dot(sums, sums) * (self.outcome.scale / len(sample.units)) ** 2)


def shifted_mean(
    outcome: FittedOutcome, sample: Sample, change: Floats, row: int
) -> DeltaMethodTerm:
    """An outcome's mean after this `change` in the features' means, with no other variant left.

    `row` is its gradient's row.
    """
    on_others = outcome.fit.likelihood.moments.on_controls[: sample.other_variants]
    by_others = product(on_others.T, sample.other_variants_means)
    contrasts = np.zeros((2, len(change)))
    contrasts[row] = outcome.scale * (change + by_others[: len(change)])
    value = outcome.mean - outcome.scale * by_others[-1]
    value += dot(outcome.fit.coefficients, contrasts[row])
    return DeltaMethodTerm(value, contrasts, mean_weight=1 if row == 0 else 0)
