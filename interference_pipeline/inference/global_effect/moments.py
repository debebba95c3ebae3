"""One outcome against the features, reduced to a few sums.

A feature's instrument is the feature less its mean over redraws, so only the draw can make it go
with the outcome (Borusyak and Hull, 2023). A moment is Σ instrument × residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from interference_pipeline.arrays import Floats, Ints, dot, safe_divide
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.global_effect.creator_effects import CreatorEffects
from interference_pipeline.inference.global_effect.exposure import map_chunks
from interference_pipeline.inference.global_effect.sample import (
    Sample,
    products_by_group,
    scores_by_group,
)
from interference_pipeline.inference.matrices import product, sweep
from interference_pipeline.networks.features import FeatureSet

RIDGE_UNITS = 3
CONTROL_RIDGE = 1e-9
REDRAWS_PER_MOMENT = 4
"""With so many redraws per moment, the totals' redraws count for half of the covariance."""


@dataclass(frozen=True)
class Moments:
    """The sums from which every model of one outcome is fitted."""

    features: FeatureSet
    products: Floats
    """The cross-products of instruments with [features, outcome], net of the controls."""
    on_controls: Floats
    """The controls' coefficients for each feature and then for the outcome."""
    scores: Floats
    """By group, instrument and draw: the moment with the residuals held fixed."""
    noise: float
    """The residuals' mean square."""
    creators: Sequence[CreatorEffects] = ()
    """The random effects of a directed graph's creators, which the `scores` leave out."""

    def sampling_error(self, weights: Floats) -> Estimate:
        """The variance and degrees of freedom of a weighted sum of the moments, around 0.

        Redraws give the variance for residuals that treatment leaves alone. If the groups' sums are
        larger in the experiment than in redraws, treatment has changed the residuals, and the
        variance grows by that factor. The degrees of freedom count the redraws or, if fewer, the
        effective number of groups.
        """
        sums = np.einsum("gkd,k->gd", self.scores, weights)
        redraws = sums.shape[1] - 1
        # The instruments' means are estimates too, which adds one part in `redraws`.
        variance = sums[:, 1:].sum(axis=0).var(ddof=1) * (1 + 1 / redraws)
        squares = (sums[:, 1:] ** 2).mean(axis=1) * (redraws + 1) / (redraws - 1)
        growth = max(1, float(safe_divide((sums[:, 0] ** 2).sum(), squares.sum())))
        groups = float(safe_divide(squares.sum() ** 2, dot(squares, squares)))
        error = Estimate(0, float(variance * growth), max(2, min(redraws, groups) - 1))
        return error.plus_errors(effects.sampling_error(weights) for effects in self.creators)

    @cached_property
    def covariance(self) -> Floats:
        """The moments' covariance, shrunk so that it can be inverted. Intervals do not use it.

        Redraws of the totals are noisy. The groups' own sums are not, but miss what groups share.
        """
        scores = self.scores[..., 1:]
        totals, redraws = scores.sum(axis=0), scores.shape[2]
        trust = redraws / (redraws + REDRAWS_PER_MOMENT * len(totals))
        of_totals = np.einsum("kd,ld->kl", totals, totals)
        of_groups = np.einsum("gkd,gld->kl", scores, scores)
        # A feature that hardly any redraw varies must not pass for one that is measured exactly.
        floor = RIDGE_UNITS * self.noise * np.eye(len(totals))
        covariance = (trust * of_totals + (1 - trust) * of_groups) / (redraws - 1) + floor
        return np.asarray(covariance + sum(effects.covariance for effects in self.creators))


def moments_of(sample: Sample, y: Floats) -> Moments:
    """Reduce the outcome `y`, which has an entry for each unit of the network."""
    y = sample.weighted(y)
    controls, by_group = len(sample.controls), products_by_group(sample, y)
    total = by_group.sum(axis=0)
    # A ridge worth a few units keeps features that are rare, or nearly alike, from running away.
    ridge = RIDGE_UNITS * (1 + np.abs(total.diagonal()) / len(sample.units))
    ridge[:controls] = CONTROL_RIDGE * len(sample.units)
    # Cross-fitting: each group's residuals come from a fit without it, so none hides its error.
    terms = np.arange(len(sample.row_controls) + len(sample.features.modelled))
    others = (total - sample.held_out_share * by_group)[:, terms][..., [*terms, -1]]
    others[:, terms, terms] += ridge[terms]
    coefficients = sweep(others, terms)[..., -1]
    total[terms[:controls], terms[:controls]] += ridge[:controls]
    net_products = sweep(total, range(controls))[:, controls:]
    scores, noise = scores_by_group(sample, y, coefficients)
    creators = CreatorEffects.from_products(sample, net_products[controls:])
    by_feature = net_products[:, len(sample.row_controls) - controls :]
    products, on_controls = by_feature[len(sample.row_controls) :], by_feature[:controls]
    return Moments(sample.features, products, on_controls, scores, noise, creators)


def residuals(sample: Sample, moments: Moments, y: Floats, coefficients: Floats) -> Floats:
    """The measured units' residuals, given the modelled features' coefficients."""
    feature_part = product(moments.on_controls[:, : len(coefficients)], coefficients)
    weights = moments.on_controls[:, -1] - feature_part

    def piece_residuals(units: Ints) -> Floats:
        controls = np.array([control[units] for control in sample.controls])
        features = sample.modelled(sample.redrawn, units)
        return y[units] - product(controls.T, weights) - product(features.T, coefficients)

    draws = sample.redrawn.draws
    chunks = map_chunks(lambda pieces: list(map(piece_residuals, pieces)), sample.units, draws)
    return np.concatenate(list(chain(*chunks)))
