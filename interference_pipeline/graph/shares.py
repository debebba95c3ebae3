"""The treated share of each unit's neighbours, under many assignments in one pass."""

import numpy as np

from interference_pipeline.arrays import Array, Floats, quotient
from interference_pipeline.compiled import kernel, prefetch, row_range, thread_map, uint
from interference_pipeline.graph.adjacency import Shard
from interference_pipeline.graph.market import COLUMNS_AT_ONCE, Market, Network

WHOLE = 2**16 - 1
"""A share is held as so many parts, in a quarter of a float's memory."""
LINKS_AHEAD = 12


def neighbour_shares(graph: Network, shares: Array, weight: Floats | None = None) -> Array:
    """Each column's mean over a unit's neighbours, by their edges' weights and their own `weight`.

    Both `shares` and the result are 16-bit parts of WHOLE, by unit and column.
    """
    if isinstance(graph, Market):
        assert weight is None
        return _rivals_shares(graph, shares)
    own = np.empty(0, np.float32) if weight is None else weight.astype(np.float32)
    return np.concatenate(graph.map_shards(_shares_task, shares, own))


def _rivals_shares(market: Market, shares: Array) -> Array:
    means, inverse = np.empty_like(shares), quotient(1.0, market.strength)[:, None]

    def fill(first: int) -> None:
        some = slice(first, first + COLUMNS_AT_ONCE)
        means[:, some] = np.clip(market.rivals_sums(shares[:, some]) * inverse + 0.5, 0, WHOLE)

    thread_map(fill, range(0, shares.shape[1], COLUMNS_AT_ONCE))
    return means


def _shares_task(shard: Shard, shares: Array, weight: Floats) -> Array:
    means = np.zeros((len(shard.starts) - 1, shares.shape[1]), np.uint16)
    _average(shard, shares, weight, means)
    return means


@kernel
def _average(shard: Shard, shares: Array, weight: Floats, means: Array) -> None:
    _, starts, neighbours, edge_weights = shard
    width = shares.shape[1]
    sums = np.empty(width)
    for row in range(len(means)):
        total = 0.0
        for column in range(width):
            sums[column] = 0
        for link in row_range(starts, row):
            soon = neighbours[min(link + uint(LINKS_AHEAD), uint(len(neighbours) - 1))]
            prefetch(shares, soon * width)
            prefetch(shares, soon * width + width - 1)
            prefetch(weight, soon)
            other = uint(neighbours[link])
            counts = edge_weights[link] if len(edge_weights) else 1.0
            counts *= weight[other] if len(weight) else 1.0
            total += counts
            for column in range(width):
                sums[column] += counts * shares[other, column]
        if total > 0:
            scale = 1 / total
            for column in range(width):
                means[row, column] = np.int32(sums[column] * scale + 0.5)
