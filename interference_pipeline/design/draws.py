"""The compiled steps of the draw: sampling, arms, thinning and variants, stratum by stratum."""

from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints
from interference_pipeline.compiled import helper, index, kernel, links, uniform
from interference_pipeline.design.cells import CLUSTER_ARM, OUTSIDE, UNIT_ARM

# Each step of the draw has its own random stream.
STEPS = SAMPLING, ARMING, TREATING_CLUSTERS, THINNING, TREATING_UNITS = range(5)
TIE = 1e-9


class Shares(NamedTuple):
    sample: float
    unit_arm: float
    unit_sample: float
    treated: Floats
    """By stratum and arm."""
    bernoulli: bool


class Nesting(NamedTuple):
    """Clusters listed by stratum, and units by cluster, with where each group starts."""

    clusters: Ints
    stratum_starts: Ints
    units: Ints
    cluster_starts: Ints


@kernel
def draw_into(
    nesting: Nesting, shares: Shares, states: Array, with_arms: bool, arm: Ints, variant: Ints
) -> None:
    """Fill in a row of `arm` and `variant` for each row of `states`."""
    for draw in range(len(states)):
        if with_arms:
            _draw_arms(nesting, shares, states[draw], arm[draw])
        _draw_variants(nesting, shares, states[draw], arm[draw], variant[draw])


@helper
def _rounded(value: float, state: Array, step: int) -> int:
    """The nearest whole number, ties at random."""
    return int(value + 0.5 + (TIE if uniform(state, step) < 0.5 else -TIE))


@helper
def _picked(wanted: int, left: int, state: Array, step: int) -> bool:
    """Whether to take the next of those left. Asked of each in turn, it draws a uniform subset."""
    # Rounding down changes no answer, and integers compare faster.
    return int(uniform(state, step) * left) < wanted


@helper
def _draw_arms(nesting: Nesting, shares: Shares, state: Array, arm: Ints) -> None:
    clusters, starts, _, _ = nesting
    for stratum in range(len(starts) - 1):
        end = starts[stratum + 1]
        kept = _rounded(shares.sample * (end - starts[stratum]), state, SAMPLING)
        by_unit = _rounded(shares.unit_arm * kept, state, ARMING)
        for at in range(starts[stratum], end):
            arm[clusters[at]] = OUTSIDE
            if _picked(kept, end - at, state, SAMPLING):
                chosen = _picked(by_unit, kept, state, ARMING)
                arm[clusters[at]] = UNIT_ARM if chosen else CLUSTER_ARM
                kept, by_unit = kept - 1, by_unit - chosen


@helper
def _draw_variants(
    nesting: Nesting, shares: Shares, state: Array, arm: Ints, variant: Ints
) -> None:
    clusters, stratum_starts, units, starts = nesting
    pool = np.empty(len(units), np.int32)
    for stratum in range(len(stratum_starts) - 1):
        members = clusters[stratum_starts[stratum] : stratum_starts[stratum + 1]]
        left, pooled = 0, 0
        for cluster in members:
            left += arm[cluster] == CLUSTER_ARM
        wanted = _rounded(shares.treated[stratum, CLUSTER_ARM] * left, state, TREATING_CLUSTERS)
        for cluster in members:
            if arm[cluster] == CLUSTER_ARM:
                chosen = _picked(wanted, left, state, TREATING_CLUSTERS)
                wanted, left = wanted - chosen, left - 1
                for at in links(starts, cluster):
                    variant[index(units[at])] = chosen
            elif arm[cluster] == UNIT_ARM:
                for at in links(starts, cluster):
                    pool[index(pooled)] = units[at]
                    pooled += 1
        pooled = _thin(pool[:pooled], shares.unit_sample, state)
        share = shares.treated[stratum, UNIT_ARM]
        _treat_units(pool[:pooled], share, shares.bernoulli, state, variant)


@helper
def _thin(pool: Ints, share: float, state: Array) -> int:
    """Move a random share of the pool to its front, and count it."""
    if share == 1:
        return len(pool)
    wanted, kept = _rounded(share * len(pool), state, THINNING), 0
    for at in range(len(pool)):
        pool[kept] = pool[at]
        kept += _picked(wanted - kept, len(pool) - at, state, THINNING)
    return kept


@helper
def _treat_units(pool: Ints, share: float, bernoulli: bool, state: Array, variant: Ints) -> None:
    wanted = _rounded(share * len(pool), state, TREATING_UNITS)
    if bernoulli and len(pool) > 1:
        # Given their number, Bernoulli's treated are a uniform subset; none or all is redrawn.
        wanted = 0
        while wanted == 0 or wanted == len(pool):
            wanted = 0
            for _ in range(len(pool)):
                wanted += uniform(state, TREATING_UNITS) < share
    for at in range(len(pool)):
        chosen = _picked(wanted, len(pool) - at, state, TREATING_UNITS)
        variant[index(pool[at])] = chosen
        wanted -= chosen
