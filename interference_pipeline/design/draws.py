"""The compiled steps of the draw: sampling, arms, thinning and variants, stratum by stratum."""

import math
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints
from interference_pipeline.compiled import kernel, next_uniform, row_range, subkernel, uint
from interference_pipeline.design.cells import CLUSTER_ARM, OUTSIDE, UNIT_ARM
from interference_pipeline.spec import Design

# Each step of the draw has its own random stream.
STREAMS = SAMPLING, SPLITTING_ARMS, TREATING_CLUSTERS, THINNING, TREATING_UNITS = range(5)
TIE = 1e-9
"""The nudge, up or down, that decides how an exact half is rounded."""
NO_FURTHER_VARIANTS = np.empty(0)


class Shares(NamedTuple):
    """The design's shares, in a form that a kernel can take."""

    sample: float
    unit_arm: float
    unit_sample: float
    treated: Floats
    """The treated share, by stratum and arm."""
    bernoulli: bool
    further: Floats = NO_FURTHER_VARIANTS
    """For each variant after the second: the share of the previous one's draw that moves on to it.
    """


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
    pool, whole = np.empty(len(units), np.int32), np.empty(len(clusters), np.int32)
    of_cluster = np.empty(len(arm), np.int8)
    for stratum in range(len(stratum_starts) - 1):
        members = clusters[stratum_starts[stratum] : stratum_starts[stratum + 1]]
        count, pool_size = 0, 0
        for cluster in members:
            if arm[cluster] == CLUSTER_ARM:
                whole[count], count = cluster, count + 1
            elif arm[cluster] == UNIT_ARM:
                for at in row_range(starts, cluster):
                    pool[uint(pool_size)] = units[at]
                    pool_size += 1
        share = shares.treated[stratum, CLUSTER_ARM]
        _deal(whole[:count], share, shares.further, False, state, TREATING_CLUSTERS, of_cluster)
        for cluster in members:
            if arm[cluster] == CLUSTER_ARM:
                for at in row_range(starts, cluster):
                    variant[uint(units[at])] = of_cluster[cluster]
        kept = pool[: _thin(pool[:pool_size], shares.unit_sample, state)]
        share = shares.treated[stratum, UNIT_ARM]
        _deal(kept, share, shares.further, shares.bernoulli, state, TREATING_UNITS, variant)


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
def _deal(
    pool: Ints, share: float, further: Floats, bernoulli: bool, state: Array, step: int, codes: Ints
) -> None:
    """Treat a `share` of the pool. Then a share of those moves on to each `further` variant."""
    _move_on(pool, share, 0, bernoulli, state, step, codes)
    for code in range(1, len(further) + 1):
        count = 0
        for at in range(len(pool)):
            pool[count] = pool[at]
            count += codes[pool[at]] == code
        pool = pool[:count]
        _move_on(pool, further[code - 1], code, bernoulli, state, step, codes)


@subkernel
def _move_on(
    pool: Ints, share: float, code: int, bernoulli: bool, state: Array, step: int, codes: Ints
) -> None:
    """Give a random `share` of the pool the code after this one, and the rest this code."""
    to_move = _round_randomly(share * len(pool), state, step)
    if bernoulli and len(pool) > 1:
        # Draw the binomial number to move (again, if none or all), and then a uniform subset.
        to_move = 0
        while to_move == 0 or to_move == len(pool):
            to_move = 0
            for _ in range(len(pool)):
                to_move += next_uniform(state, step) < share
    for at in range(len(pool)):
        moves = _select_next(to_move, len(pool) - at, state, step)
        codes[uint(pool[at])] = code + moves
        to_move -= moves


def successive_shares(design: Design) -> list[float]:
    """The share that is treated, and then the `further` shares of `Shares`."""
    if not design.variants:
        return [design.treated]
    weights = [design.variants[name] for name in design.variant_shares]
    return [
        math.fsum(weights[at + 1 :]) / math.fsum(weights[at:]) for at in range(len(weights) - 1)
    ]
