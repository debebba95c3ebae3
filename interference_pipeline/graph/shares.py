"""The treated share of each unit's neighbours, under many assignments in one pass."""

import numpy as np

from interference_pipeline.arrays import Array, Floats
from interference_pipeline.compiled import index, kernel, links, prefetch
from interference_pipeline.graph.adjacency import Graph, Shard

WHOLE = 2**16 - 1
"""A share is held as so many parts, in a quarter of a float's memory."""
LINKS_AHEAD = 12


def neighbour_shares(graph: Graph, shares: Array, weight: Floats | None = None) -> Array:
    """Each column's mean over a unit's neighbours, by their edges' weights and their own `weight`.

    Both `shares` and the result are 16-bit parts of WHOLE, by unit and column.
    """
    own = np.empty(0, np.float32) if weight is None else weight.astype(np.float32)
    return np.concatenate(graph.map_shards(_shares_task, shares, own))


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
        for link in links(starts, row):
            soon = neighbours[min(link + index(LINKS_AHEAD), index(len(neighbours) - 1))]
            prefetch(shares, soon * width)
            prefetch(shares, soon * width + width - 1)
            prefetch(weight, soon)
            other = index(neighbours[link])
            counts = edge_weights[link] if len(edge_weights) else 1.0
            counts *= weight[other] if len(weight) else 1.0
            total += counts
            for column in range(width):
                sums[column] += counts * shares[other, column]
        if total > 0:
            scale = 1 / total
            for column in range(width):
                means[row, column] = np.int32(sums[column] * scale + 0.5)
