"""The compiled steps of the draw: sampling, arms, thinning and variants, stratum by stratum."""

from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints
from interference_pipeline.compiled import kernel, next_uniform, row_range, subkernel, uint
from interference_pipeline.design.cells import CLUSTER_ARM, OUTSIDE, UNIT_ARM

# Each step of the draw has its own random stream.
STREAMS = SAMPLING, SPLITTING_ARMS, TREATING_CLUSTERS, THINNING, TREATING_UNITS = range(5)
TIE = 1e-9
"""The nudge, up or down, that decides how an exact half is rounded."""


class Shares(NamedTuple):
    """The design's shares, in a form that a kernel can take."""

    sample: float
    unit_arm: float
    unit_sample: float
    treated: Floats
    """The treated share, by stratum and arm."""
    bernoulli: bool


class Hierarchy(NamedTuple):
    """Clusters listed by stratum, and units by cluster, with where each group starts."""

    clusters: Ints
    stratum_starts: Ints
    units: Ints
    cluster_starts: Ints


@kernel
def draw_into(
    hierarchy: Hierarchy, shares: Shares, states: Array, with_arms: bool, arm: Ints, variant: Ints
) -> None:
    """Fill in a row of `arm` and `variant` for each row of `states`."""
    for draw in range(len(states)):
        if with_arms:
            _draw_arms(hierarchy, shares, states[draw], arm[draw])
        _draw_variants(hierarchy, shares, states[draw], arm[draw], variant[draw])


@subkernel
def _round_randomly(value: float, state: Array, step: int) -> int:
    """Round to the nearest whole number, and break a tie at random."""
    return int(value + 0.5 + (TIE if next_uniform(state, step) < 0.5 else -TIE))


@subkernel
def _select_next(needed: int, remaining: int, state: Array, step: int) -> bool:
    """Whether to take the next of the `remaining` items, when `needed` more must be taken.

    Asked of each item in turn, this draws a uniform subset (selection sampling).
    """
    # Rounding down changes no answer, and integers compare faster.
    return int(next_uniform(state, step) * remaining) < needed


@subkernel
def _draw_arms(hierarchy: Hierarchy, shares: Shares, state: Array, arm: Ints) -> None:
    """In each stratum, sample the clusters and split them between the arms."""
    clusters, starts, _, _ = hierarchy
    for stratum in range(len(starts) - 1):
        end = starts[stratum + 1]
        to_sample = _round_randomly(shares.sample * (end - starts[stratum]), state, SAMPLING)
        by_unit = _round_randomly(shares.unit_arm * to_sample, state, SPLITTING_ARMS)
        for at in range(starts[stratum], end):
            arm[clusters[at]] = OUTSIDE
            if _select_next(to_sample, end - at, state, SAMPLING):
                in_unit_arm = _select_next(by_unit, to_sample, state, SPLITTING_ARMS)
                arm[clusters[at]] = UNIT_ARM if in_unit_arm else CLUSTER_ARM
                to_sample, by_unit = to_sample - 1, by_unit - in_unit_arm


@subkernel
def _draw_variants(
    hierarchy: Hierarchy, shares: Shares, state: Array, arm: Ints, variant: Ints
) -> None:
    """In each stratum, treat whole clusters in the cluster arm and single units in the other."""
    clusters, stratum_starts, units, starts = hierarchy
    pool = np.empty(len(units), np.int32)
    for stratum in range(len(stratum_starts) - 1):
        members = clusters[stratum_starts[stratum] : stratum_starts[stratum + 1]]
        left, pool_size = 0, 0
        for cluster in members:
            left += arm[cluster] == CLUSTER_ARM
        share = shares.treated[stratum, CLUSTER_ARM]
        to_treat = _round_randomly(share * left, state, TREATING_CLUSTERS)
        for cluster in members:
            if arm[cluster] == CLUSTER_ARM:
                is_treated = _select_next(to_treat, left, state, TREATING_CLUSTERS)
                to_treat, left = to_treat - is_treated, left - 1
                for at in row_range(starts, cluster):
                    variant[uint(units[at])] = is_treated
            elif arm[cluster] == UNIT_ARM:
                for at in row_range(starts, cluster):
                    pool[uint(pool_size)] = units[at]
                    pool_size += 1
        pool_size = _thin(pool[:pool_size], shares.unit_sample, state)
        share = shares.treated[stratum, UNIT_ARM]
        _treat_units(pool[:pool_size], share, shares.bernoulli, state, variant)


@subkernel
def _thin(pool: Ints, share: float, state: Array) -> int:
    """Move a random share of the pool to its front, and return how many units that is."""
    if share == 1:
        return len(pool)
    to_keep, count = _round_randomly(share * len(pool), state, THINNING), 0
    for at in range(len(pool)):
        pool[count] = pool[at]
        count += _select_next(to_keep - count, len(pool) - at, state, THINNING)
    return count


@subkernel
def _treat_units(pool: Ints, share: float, bernoulli: bool, state: Array, variant: Ints) -> None:
    to_treat = _round_randomly(share * len(pool), state, TREATING_UNITS)
    if bernoulli and len(pool) > 1:
        # Draw the binomial number to treat (again, if none or all), and then a uniform subset.
        to_treat = 0
        while to_treat == 0 or to_treat == len(pool):
            to_treat = 0
            for _ in range(len(pool)):
                to_treat += next_uniform(state, TREATING_UNITS) < share
    for at in range(len(pool)):
        is_treated = _select_next(to_treat, len(pool) - at, state, TREATING_UNITS)
        variant[uint(pool[at])] = is_treated
        to_treat -= is_treated
