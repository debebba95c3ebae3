"""A market's ties as an objective, sampled so that its size follows the log's."""

import numpy as np
import scipy

from interference_pipeline.arrays import Array, Floats, Ints, quotient, stream_seed
from interference_pipeline.clustering.objective import Objective
from interference_pipeline.compiled import kernel, next_uniform, row_range, uint
from interference_pipeline.graph.market import Baskets, Market

MOST_PARTNERS, TIES = 32, 6_000_000
"""Each of a buyer's units draws so many partners, or fewer to stay within TIES: at least one."""


def folded(market: Market, volume: Floats, seed: int) -> Objective:
    """In expectation the gains inside clusters add up to N × the share of demand kept."""
    sizes, partners = np.diff(market.baskets.starts), _partners(market)
    ties = int(np.minimum(sizes * (sizes - 1) // 2, sizes * partners).sum())
    ends, gains = np.empty((2, ties), np.int32), np.empty(ties, np.float32)
    state = np.array([stream_seed(seed, "folding")], dtype=np.uint64)
    _draw_ties(market.baskets, partners, state, ends, gains)
    gains *= quotient(2.0, market.strength.mean())
    half = scipy.sparse.coo_array((gains, tuple(ends)), (market.units,) * 2).tocsr()
    del ends, gains
    return Objective.from_matrix(half + half.T, np.ones(market.units, np.int32), volume)


def sampling_note(market: Market) -> list[str]:
    """What `folded` leaves out, if anything."""
    starts, _, weights, _ = market.baskets
    sizes, partners = np.diff(starts), _partners(market)
    if not (large := sizes > 2 * partners + 1).any():
        return []
    share = weights[np.repeat(large, sizes)].sum() / market.volume.sum()
    pairs = (sizes * (sizes - 1.0) / 2)[large].sum()
    return [
        f"{large.sum():,} of the {market.buyers:,} ids in {market.sides.via} have over "
        f"{2 * partners + 1} units each, and {share:.1%} of the volume. Of the {pairs:,.0f} ties "
        f"that they make, clustering saw a sample of {partners * sizes[large].sum():,}. Exposures "
        "and the share of demand kept use the whole log."
    ]


def _partners(market: Market) -> int:
    return int(np.clip(TIES // max(1, len(market.baskets.units)), 1, MOST_PARTNERS))


@kernel
def _draw_ties(baskets: Baskets, partners: int, state: Array, ends: Ints, gains: Floats) -> None:
    """All of a small basket's pairs. In a large one, each unit draws at even steps of weight."""
    starts, units, weights, totals = baskets
    reach, tie = np.empty(len(weights)), 0
    for buyer in range(len(totals)):
        first, end, whole = starts[buyer], starts[buyer + 1], 0.0
        for link in row_range(starts, buyer):
            whole += weights[link]
            reach[link] = whole
        for own in range(first, end):
            if end - first <= 2 * partners + 1:
                for other in range(own + 1, end):
                    ends[0, tie], ends[1, tie] = units[own], units[other]
                    gains[tie] = weights[own] * weights[other] / totals[buyer]
                    tie += 1
                continue
            step, offset = (whole - weights[own]) / partners, next_uniform(state, 0)
            for draw in range(partners):
                point = (draw + offset) * step
                point += weights[own] * (point >= reach[own] - weights[own])
                low, high = first, end - 1
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if reach[middle] <= point else (low, middle)
                ends[0, tie], ends[1, tie] = units[uint(own)], units[uint(low)]
                # The partner draws this pair too, so each takes half of it.
                gains[tie] = (low != own) * weights[own] * step / totals[buyer] / 2
                tie += 1
