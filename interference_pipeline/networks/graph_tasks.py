"""The passes over one shard of a graph, which run in threads or on Spark's executors.

Each task is an ordinary function that calls a kernel. Spark sends such a function by name, whereas
a kernel would be sent whole and compiled again.
"""

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints
from interference_pipeline.compiled import kernel, prefetch, prefetch_neighbour, row_range, uint
from interference_pipeline.networks.adjacency import Lists, Shard

LINKS_AHEAD = 12
"""How far ahead a kernel prefetches."""


def sums_task(shard: Shard, values: Floats, squared: int, only: Bools | None) -> Floats:
    """By unit and column, Σ weight × value over neighbours. The last columns take weight²."""
    rows = np.arange(len(shard.starts) - 1) if only is None else np.flatnonzero(only[shard.span])
    sums = np.zeros((len(rows), values.shape[1]))
    _add_neighbours(shard, values, values.shape[1] - squared, rows, sums)
    return sums


def strength_task(shard: Shard) -> Floats:
    """Each unit's total edge weight."""
    degree = np.diff(shard.starts)
    if not len(shard.weights):
        return degree.astype(np.float64)
    return np.bincount(shard.owners - shard.first, shard.weights, len(degree)).astype(np.float64)


@kernel
def _add_neighbours(shard: Shard, values: Floats, linear: int, rows: Ints, sums: Floats) -> None:
    """Fill in `sums`. The first `linear` columns take the weight, and the others its square."""
    _, starts, neighbours, weights = shard
    last = values.shape[1] - 1
    for at, row in enumerate(rows):
        # Two columns at a time, in registers: the row's neighbours are in the cache by then.
        for left in range(0, last + 1, 2):
            right, left_sum, right_sum = min(left + 1, last), 0.0, 0.0
            for link in row_range(starts, row):
                other = uint(neighbours[link])
                a, b = values[other, left], values[other, right]
                if len(weights):
                    a *= weights[link] if left < linear else weights[link] ** 2
                    b *= weights[link] if right < linear else weights[link] ** 2
                left_sum, right_sum = left_sum + a, right_sum + b
            sums[at, left], sums[at, right] = left_sum, right_sum


def inside_task(shard: Shard, group: Ints) -> Floats:
    """Each unit's number (row 0) and weight (row 1) of neighbours in its own group."""
    inside = np.zeros((2, len(shard.starts) - 1))
    _count_inside(shard, group, inside)
    return inside


@kernel
def _count_inside(shard: Shard, group: Ints, inside: Floats) -> None:
    first, starts, neighbours, weights = shard
    for row in range(len(starts) - 1):
        own_group, count, weight = group[first + row], 0, 0.0
        for link in row_range(starts, row):
            prefetch_neighbour(group, neighbours, link)
            is_inside = group[uint(neighbours[link])] == own_group
            count += is_inside
            weight += is_inside * (weights[link] if len(weights) else 1.0)
        inside[0, row], inside[1, row] = count, weight


def shares_task(shard: Shard, shares: Array, weight: Floats, nonzero: Bools) -> Array:
    """By unit and column, the neighbours' mean, weighted by edge and by the units' `weight`.

    To save time, `nonzero` may mark the only units whose shares are not all 0. Both may be empty.
    """
    means = np.zeros((len(shard.starts) - 1, shares.shape[1]), np.uint16)
    _average_neighbours(shard, shares, weight, nonzero, means)
    return means


@kernel
def _average_neighbours(
    shard: Shard, shares: Array, weight: Floats, nonzero: Bools, means: Array
) -> None:
    _, starts, neighbours, edge_weights = shard
    width = shares.shape[1]
    sums = np.empty(width)
    for row in range(len(means)):
        total = 0.0
        for column in range(width):
            sums[column] = 0
        for link in row_range(starts, row):
            upcoming = neighbours[min(link + uint(LINKS_AHEAD), uint(len(neighbours) - 1))]
            prefetch(weight, upcoming)
            if len(nonzero):
                upcoming *= nonzero[uint(upcoming)]
            prefetch(shares, upcoming * width)
            prefetch(shares, upcoming * width + width - 1)
            other = uint(neighbours[link])
            link_weight = edge_weights[link] if len(edge_weights) else 1.0
            link_weight *= weight[other] if len(weight) else 1.0
            total += link_weight
            if len(nonzero) and not nonzero[other]:
                continue
            for column in range(width):
                sums[column] += link_weight * shares[other, column]
        if total > 0:
            scale = 1 / total
            for column in range(width):
                means[row, column] = np.int32(sums[column] * scale + 0.5)


def gains_task(shard: Shard, inverse: Floats) -> Floats:
    """For each link (u, v), inverse[u] + inverse[v]."""
    return np.repeat(inverse[shard.span], np.diff(shard.starts)) + inverse.take(shard.neighbours)


def lists_task(shard: Shard, units: Ints) -> dict[int, tuple[Ints, Floats]]:
    """The neighbours and the edges' weights of those of a few units that the shard has."""
    lists = {}
    for unit in units[(units >= shard.span.start) & (units < shard.span.stop)]:
        links = slice(*shard.starts[unit - shard.first :][:2])
        weights = shard.weights[links] if len(shard.weights) else np.ones(links.stop - links.start)
        lists[int(unit)] = shard.neighbours[links], weights
    return lists


def one_way_view(lists: Lists, column: str) -> Shard:
    """The links that have an edge in one direction: `column` is incoming or outgoing."""
    return _links_with(lists, lists.columns[column])


def mutual_view(lists: Lists) -> Shard:
    """The links that have an edge in each direction, with the geometric mean of their weights."""
    both = lists.columns["incoming"] * lists.columns["outgoing"]
    return _links_with(lists, both if both.dtype == bool else np.sqrt(both))


def asymmetric_view(lists: Lists) -> Shard:
    """The links whose edges in the two directions differ."""
    return _links_with(lists, lists.columns["incoming"] != lists.columns["outgoing"])


def scaled_view(lists: Lists, inward: str, outward: str, scale: Floats) -> Shard:
    """Every link, weighted by the sum over its edges of the weight × the affected unit's `scale`.

    The edges in the column `inward` affect the unit, and those in `outward` affect the neighbour.
    """
    shard = lists.undirected
    weights = np.repeat(scale[shard.span], np.diff(shard.starts)) * lists.columns[inward]
    weights += scale.take(shard.neighbours) * lists.columns[outward]
    return shard._replace(weights=weights)


def _links_with(lists: Lists, weights: Array) -> Shard:
    """The links whose weight is not 0. With true and false for weights, the shard has none."""
    kept = np.flatnonzero(weights)
    kept_weights = np.empty(0) if weights.dtype == bool else weights[kept]
    starts = np.searchsorted(kept, lists.starts)
    return Shard(lists.first, starts, lists.columns["neighbour"][kept], kept_weights)
