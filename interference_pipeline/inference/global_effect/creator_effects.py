"""Random effects for a directed graph's creators, whose audiences span many clusters.

A creator's audience shares whatever happens to the creator, and each creator has an influence of
its own. One draw decides the whole audience's exposure, so a fit could take either for the usual
spillover and leave no trace in the residuals. So each audience's outcome has a random shift, whose
variance is estimated from how far the audiences lie from a first fit.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from interference_pipeline.arrays import Bools, Floats, dot, safe_divide
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.global_effect.sample import Sample
from interference_pipeline.inference.matrices import inverse, product
from interference_pipeline.networks.creators import Creators
from interference_pipeline.networks.features import along

RIDGE_UNITS = 3
MIN_INFLUENCE_SPREAD = 0.25
"""Creators' influence is taken to vary by at least this share of the mean spillover."""


@dataclass(frozen=True)
class CreatorEffects:
    """The random effects of one direction's creators, on one standardized outcome."""

    creators: Creators
    is_treated: Bools
    share_index: int
    """The position among the features of the plain treated share in this direction."""
    moments: Floats
    """By instrument and creator: what a shift of 1 in the audience's outcome adds to the moment."""
    products: Floats
    """The audiences' cross-products with [audiences, modelled features, outcome]."""
    shift_variance: float = 1
    """The variance of an audience's shift. It starts so large that the audiences hardly count."""
    influence_variance: float = 0
    """The variance, from the creators' unknown influence, of the effect of treating them all."""
    df: float = np.inf

    @classmethod
    def from_products(cls, sample: Sample, products: Floats) -> list[Self]:
        """Each direction's effects, ready for a first fit.

        `products` has the cross-products of [audiences, instruments] with [audiences, features,
        outcome], net of the controls.
        """
        effects, end, features = [], 0, sample.features
        audiences = len(products) - len(features.all)
        modelled = range(audiences, audiences + len(features.modelled))
        for creators in sample.creators:
            own = list(range(end, end := end + len(creators.units)))
            is_treated = sample.redrawn.first(creators.units).variant > 0
            share_index = features.index(along("share", creators.direction))
            sums = products[audiences:, own], products[np.ix_(own, [*own, *modelled, -1])]
            effects.append(cls(creators, is_treated, share_index, *sums))
        return effects

    @property
    def covariance(self) -> Floats:
        """What the audiences' shifts add to the moments' covariance."""
        return self.shift_variance * product(self.moments, self.moments.T)

    def sampling_error(self, weights: Floats) -> Estimate:
        """What the audiences' shifts add to the error of a weighted sum of the moments."""
        loadings = product(self.moments.T, weights)
        return Estimate(0, self.shift_variance * dot(loadings, loadings), self.df)

    def influence_error(self, contrast: Floats) -> Estimate:
        """A contrast's error from taking each creator to be as influential as the model says."""
        return Estimate(0, self.influence_variance, self.df).times(contrast[self.share_index])

    def refitted(self, coefficients: Floats, response: Floats, spillover: float) -> Self:
        """The effects with their variances estimated from a first fit.

        `response` has the derivative of each coefficient by each moment, and `spillover` is the
        fitted effect of treating all of a unit's neighbours.
        """
        shares, treated = self.creators.shares, self.is_treated
        sizes, on_features, on_outcome = np.split(self.products, [len(shares), -1], axis=1)
        to_shift = inverse(sizes + RIDGE_UNITS * np.eye(len(shares)))
        shifts = product(to_shift, on_outcome[:, 0] - product(on_features, coefficients))
        # The fit absorbs some of each shift. This matrix takes the true shifts to those that show.
        shown = product(to_shift, sizes - product(on_features, product(response, self.moments)))
        visible = (shown**2).sum(axis=1)

        def mean_square(among: Bools) -> float:
            return float(safe_divide((shifts[among] ** 2).sum(), visible[among].sum()))

        # Only a treated creator's audience shows its influence, so the variants' gap measures it.
        excess = mean_square(treated) - mean_square(~treated)
        each = max(excess, (MIN_INFLUENCE_SPREAD * spillover) ** 2)
        common = _squared_gap(shifts[treated], shifts[~treated])
        return replace(
            self,
            shift_variance=mean_square(treated | ~treated),
            influence_variance=each * dot(shares, shares) + common * shares.sum() ** 2,
            df=max(1, float(np.minimum(1, visible).sum())),
        )


def _squared_gap(treated: Floats, control: Floats) -> float:
    """The square of the gap between two samples' means, less what chance alone would give."""
    if min(len(treated), len(control)) < 2:
        return 0
    noise = sum(sample.var(ddof=1) / len(sample) for sample in (treated, control))
    return max(0, float((treated.mean() - control.mean()) ** 2 - noise))
