"""A market's clustering objective, on a sample of ties that grows only as the log does."""

from typing import NamedTuple

import numpy as np
import scipy

from interference_pipeline.arrays import Array, Floats, Ints, safe_divide, stream_seed
from interference_pipeline.compiled import kernel, next_uniform, row_range, uint
from interference_pipeline.networks.objective import Objective

MAX_PARTNERS, MAX_SAMPLED_TIES = 32, 6_000_000
"""Each of a buyer's units draws so many partners, or fewer (at least one) to limit the ties."""
CAPPING_ROUNDS = 60


class Baskets(NamedTuple):
    """The buyers of two units or more: buyer b has the units[starts[b]:starts[b + 1]]."""

    starts: Ints
    units: Ints
    weights: Floats
    totals: Floats


def sampled_objective(baskets: Baskets, strength: Floats, volume: Floats, seed: int) -> Objective:
    """The objective on a sample of the market's ties.

    In expectation, the gains inside clusters add up to N × the share of demand kept.
    """
    sizes, partners = np.diff(baskets.starts), partners_per_unit(baskets)
    ties = int(np.minimum(sizes * (sizes - 1) // 2, sizes * partners).sum())
    ends, gains = np.empty((2, ties), np.int32), np.empty(ties, np.float32)
    state = np.array([stream_seed(seed, "folding")], dtype=np.uint64)
    _draw_ties(baskets, partners, state, ends, gains)
    gains *= safe_divide(2.0, strength.mean())
    half = scipy.sparse.coo_array((gains, tuple(ends)), (len(strength),) * 2).tocsr()
    del ends, gains
    return Objective.from_matrix(half + half.T, np.ones(len(strength), np.int32), volume)


def volumes_to_balance(volume: Floats, clusters: int) -> Floats:
    """The volumes that clusters should hold equal totals of, scaled to a mean of 1.

    A unit too large for a cluster is capped at the volume that just fills one. Such a unit is then
    clustered with the smallest units, and the other clusters stay even.
    """
    other_members = max(0, len(volume) // clusters - 1) * float(np.quantile(volume, 0.25))
    capped = volume
    for _ in range(CAPPING_ROUNDS):
        even_share = capped.sum() / clusters
        capped = np.minimum(volume, max(even_share - other_members, even_share / 2))
    return np.asarray(capped / capped.mean())


def partners_per_unit(baskets: Baskets) -> int:
    """How many of a buyer's other units each of its units is tied to in the sample."""
    return int(np.clip(MAX_SAMPLED_TIES // max(1, len(baskets.units)), 1, MAX_PARTNERS))


@kernel
def _draw_ties(baskets: Baskets, partners: int, state: Array, ends: Ints, gains: Floats) -> None:
    """List all pairs of a small basket. In a large one, use systematic sampling by weight."""
    starts, units, weights, totals = baskets
    cumulative, tie = np.empty(len(weights)), 0
    for buyer in range(len(totals)):
        first, end, total = starts[buyer], starts[buyer + 1], 0.0
        for link in row_range(starts, buyer):
            total += weights[link]
            cumulative[link] = total
        for entry in range(first, end):
            if end - first <= 2 * partners + 1:
                for other in range(entry + 1, end):
                    ends[0, tie], ends[1, tie] = units[entry], units[other]
                    gains[tie] = weights[entry] * weights[other] / totals[buyer]
                    tie += 1
                continue
            step, offset = (total - weights[entry]) / partners, next_uniform(state, 0)
            for draw in range(partners):
                point = (draw + offset) * step
                point += weights[entry] * (point >= cumulative[entry] - weights[entry])
                low, high = first, end - 1
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if cumulative[middle] <= point else (low, middle)
                ends[0, tie], ends[1, tie] = units[uint(entry)], units[uint(low)]
                # The partner draws this pair too, so each takes half of it.
                gains[tie] = (low != entry) * weights[entry] * step / totals[buyer] / 2
                tie += 1
