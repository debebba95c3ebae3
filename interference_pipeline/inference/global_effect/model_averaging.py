"""Every subset of the spillover features, fitted and weighted by how well it explains the moments.

One model with all the features would be unbiased for more shapes than any subset, but too noisy to
decide on. Bayesian model averaging leans on the few that the data supports, and its variance pays
for not knowing which.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Floats, dot, safe_divide
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.global_effect.moments import Moments
from interference_pipeline.inference.global_effect.subsets import Subsets
from interference_pipeline.inference.matrices import (
    inverse,
    product,
    quadratic,
    sweep,
)
from interference_pipeline.networks.features import FeatureSet

PRIOR_ODDS = 0.4
"""The prior odds that a feature is in the model. The plain share's odds are even."""
SURE_ODDS = 1e6
"""The plain share's odds where spillover is expected."""
PRIOR_WIDTH = 1.5
"""A prior's standard deviation, over the size of effect that `_prior_precision` expects."""
MAX_PRIOR_GROWTH = 10
"""A feature's prior widens with its own variance, up to so many times the plain share's."""
FADES_OUT_AT = 200
"""A feature whose variance is over so many times the plain share's fades out of the models."""
LARGEST_DIRECT = 3
"""The direct features' prior, in standard deviations. It matters only where data is lacking."""
RIDGE = 1e-6


@dataclass(frozen=True)
class Likelihood:
    """The coefficients' likelihood if the moments are normal, which is that of efficient GMM."""

    moments: Moments
    to_score: Floats
    """The matrix that takes the moments to the log-likelihood's gradient at 0."""
    normal: Floats
    """The normal equations: the information matrix, bordered by that gradient."""

    @classmethod
    def of(cls, moments: Moments, priors: Mapping[str, float] | None = None) -> "Likelihood":
        """`priors` has the standard deviations of direct features that are known to be small."""
        size = len(moments.features.modelled)
        products = moments.products[:size][:, [*range(size), -1]]
        weighting = ridge_inverse(moments.covariance[:size, :size])
        to_score = np.zeros((size, len(moments.products)))
        to_score[:, :size] = product(products[:, :-1].T, weighting)
        normal = np.zeros((size + 1, size + 1))
        normal[:-1] = product(to_score[:, :size], products)
        normal[-1, :-1] = normal[:-1, -1]
        direct = np.arange(len(moments.features.direct))
        sds = [(priors or {}).get(name, LARGEST_DIRECT) for name in moments.features.direct]
        normal[direct, direct] += 1 / np.square(sds)
        return cls(moments, to_score, normal)

    @property
    def share_index(self) -> int:
        """The plain share's index, which is the first after the direct features."""
        return len(self.moments.features.direct)

    @cached_property
    def net_of_direct(self) -> Floats:
        """The normal equations with the direct features swept out."""
        return sweep(self.normal, range(self.share_index))

    @property
    def sees_neighbours(self) -> bool:
        """Whether the draw varied the treated share of neighbours enough to fit its effect."""
        share = self.share_index
        return bool(self.net_of_direct[share, share] > max(0.01, 1e-4 * self.normal[share, share]))

    def tempered(self) -> "Likelihood":
        """The likelihood flattened until the plain share's variance is no less than in redraws."""
        share = self.share_index
        solution = sweep(self.net_of_direct, [share])[share, : share + 1]
        error = self.moments.sampling_error(product(self.to_score[: share + 1].T, solution))
        factor = max(1, error.variance / solution[share])
        return Likelihood(self.moments, self.to_score / factor, self.normal / factor)


class _Family(NamedTuple):
    """The models that are the subsets of some spillover features. Each has the direct features."""

    terms: list[int]
    """The features' positions among all that are modelled."""
    total_odds: float
    """The log of the sum of the models' prior odds."""
    models: Subsets


@dataclass(frozen=True)
class ModelAverage:
    """The fitted models. A contrast weights each feature, and stands for Σ weight × coefficient."""

    likelihood: Likelihood
    posterior: Floats
    """Each model's posterior probability."""
    families: list[_Family]
    """The models, in the order of `posterior`."""

    @property
    def features(self) -> FeatureSet:
        return self.likelihood.moments.features

    def requiring(self, name: str) -> "ModelAverage":
        """The average over only those models that have this feature; see `FeatureSet.named`."""
        named = self.features.named(name)
        has_feature = np.concatenate(
            [f.models.included[named[f.terms]].any(axis=0) for f in self.families]
        )
        posterior = (self.posterior + 1e-300) * has_feature
        return replace(self, posterior=posterior / posterior.sum())

    @cached_property
    def _mean(self) -> Floats:
        """The coefficients' mean covariance over the models, and then their mean values."""
        size = len(self.features.modelled)
        mean = np.zeros((size, size + 1))
        for family, posterior in zip(self.families, self._by_family(self.posterior), strict=True):
            block = np.ix_(family.terms, [*family.terms, size])
            mean[block] += family.models.mean(posterior)
        return mean

    @property
    def coefficients(self) -> Floats:
        return self._mean[:, -1]

    def _variance_between_models(self, contrast: Floats) -> float:
        """The variance of the contrast's estimate from one model to another."""
        by_model = np.concatenate(
            [product(f.models.values.T, contrast[f.terms]) for f in self.families]
        )
        return dot(self.posterior, (by_model - dot(self.coefficients, contrast)) ** 2)

    def _by_family(self, by_model: Floats) -> list[Floats]:
        return np.split(
            by_model, np.cumsum([len(f.models.evidence) for f in self.families[:-1]], dtype=int)
        )

    def moment_weights(self, contrast: Floats) -> Floats:
        """The contrast's derivative by each moment, with the models' probabilities held fixed."""
        return product(self.likelihood.to_score.T, product(self._mean[:, :-1], contrast))

    def estimate(self, contrast: Floats) -> Estimate:
        """The contrast's estimate, whose variance is that within the models plus that between them.

        Within the models, the error in redraws replaces the one that the likelihood assumes.
        """
        within = self._mean[:, :-1]
        error = self.likelihood.moments.sampling_error(self.moment_weights(contrast))
        nominal = quadratic(self.likelihood.normal[:-1, :-1], product(within, contrast))
        between = self._variance_between_models(contrast)
        excess = max(0, quadratic(within, contrast) + between - nominal)
        estimate = Estimate(dot(self.coefficients, contrast), error.variance + excess, error.df)
        creators = self.likelihood.moments.creators
        return estimate.plus_errors(effects.influence_error(contrast) for effects in creators)


def average_models(likelihood: Likelihood, sizes: Floats) -> ModelAverage:
    """Fit every model. `sizes` says how large each feature would be with everyone treated."""
    likelihood = likelihood.tempered()
    sizes, direct = np.where(sizes > 0, sizes, 1), list(range(likelihood.share_index))
    families = [
        _fit_family(likelihood, sizes, direct + spillover)
        for spillover in likelihood.moments.features.families
    ]
    # Each family is as likely as any other beforehand, however many models it has.
    evidence = np.concatenate(
        [f.models.evidence - (f.total_odds - families[0].total_odds) for f in families]
    )
    posterior = np.exp(evidence - evidence.max())
    return ModelAverage(likelihood, posterior / posterior.sum(), families)


def _fit_family(likelihood: Likelihood, sizes: Floats, terms: list[int]) -> _Family:
    """Fit the models of one family, whose first spillover feature is a plain treated share."""
    size, share, features = len(terms), likelihood.share_index, likelihood.moments.features
    block = np.ix_([*terms, -1], [*terms, -1])
    precision = _prior_precision(likelihood.net_of_direct[block], share, sizes[terms])
    odds_of_share = SURE_ODDS if features.expects_spillover else 1.0
    odds = [odds_of_share, *[PRIOR_ODDS] * (size - share - 1)]
    precision[share] /= features.share_prior_width**2
    models = Subsets.fit(likelihood.normal[block], share, precision, np.log(odds))
    return _Family(terms, sum(map(math.log1p, odds)), models)


def _prior_precision(normal: Floats, share: int, sizes: Floats) -> Floats:
    """The precision of each coefficient's normal prior, from the equations net of direct effects.

    A feature may add about as much to a launch as the data shows, or as its noise could hide.
    """
    rest = np.arange(share, len(sizes))
    information = np.maximum(normal[rest, rest], 1e-9 * normal[share, share]) / sizes[rest] ** 2
    effect, variance = normal[rest, -1] / sizes[rest] / information, 1 / information
    signal = max(effect[0] ** 2, (effect**2 - 9 * variance).max())
    noise = 4 * np.minimum(variance, MAX_PRIOR_GROWTH * variance[0])
    # A feature that the draw all but never varied would only add its prior to the interval.
    prior = PRIOR_WIDTH**2 * (signal + noise) / (1 + variance / (FADES_OUT_AT * variance[0])) ** 2
    precision = np.zeros(len(sizes))
    precision[rest] = sizes[rest] ** 2 / prior
    return precision


def ridge_inverse(covariance: Floats) -> Floats:
    """An inverse in which collinear moments count as one, and those that never vary as none."""
    spread = np.sqrt(covariance.diagonal())
    scale = safe_divide(1.0, np.where(spread > 1e-7 * spread.max(), spread, 0))
    scales = scale[:, None] * scale
    return inverse(covariance * scales + RIDGE * np.eye(len(scale))) * scales
