"""A graph's components and transitivity, from igraph, which is never handed all of its edges."""

from collections.abc import Callable
from typing import Any

import numpy as np

from interference_pipeline.arrays import Array, Bools, Ints, random_stream
from interference_pipeline.compiled import kernel, row_range, uint
from interference_pipeline.networks.adjacency import Shard

SAMPLED_EDGES = 500_000
"""Transitivity is measured on a sample of the units that has about so many edges."""
BRIDGES_PER_GROUP = 2
MapShards = Callable[..., list[Array]]
"""A graph's `map_shards`."""


def component_sizes(units: int, map_shards: MapShards) -> Ints:
    """The number of units in each connected component.

    In each round, groups known to be connected merge along a few of the edges between them.
    """
    group = _initial_groups(units, map_shards)
    while len(bridges := np.concatenate(map_shards(_bridges_task, group))):
        groups = int(group.max()) + 1
        sample = bridges[:: max(1, len(bridges) // (BRIDGES_PER_GROUP * groups))]
        components = igraph_of(groups, sample).connected_components()
        group = np.array(components.membership, dtype=np.int32)[group]
    return np.bincount(group)


def transitivity(units: int, edges: int, map_shards: MapShards) -> tuple[float | None, float]:
    """The global clustering coefficient, and the share of the units that it was measured on.

    Keeping a random share of the units thins triangles and wedges alike.
    """
    share = min(1.0, (SAMPLED_EDGES / edges) ** 0.5)
    in_sample = random_stream(0, "transitivity").random(units) < share
    sample_edges = np.concatenate(map_shards(_edges_among, in_sample))
    sample = igraph_of(int(in_sample.sum()), (np.cumsum(in_sample) - 1)[sample_edges])
    value = float(sample.transitivity_undirected())
    return None if np.isnan(value) else value, share


def _initial_groups(units: int, map_shards: MapShards) -> Ints:
    """Each unit's group of connected units, which leaves igraph far fewer vertices.

    Each unit follows its lowest neighbour to a root, by pointer jumping.
    """
    parent = np.arange(units, dtype=np.int32)
    unit, lowest = np.concatenate(map_shards(_bridges_task, parent)).T
    parent[unit] = np.minimum(unit, lowest)
    while ((grandparent := parent[parent]) != parent).any():
        parent = grandparent
    return (np.cumsum(parent == np.arange(units), dtype=np.int32) - 1)[parent]


def igraph_of(vertices: int, edges: Ints) -> Any:
    # Loaded here because it brings pyplot with it, which only a new snapshot should wait for.
    import igraph

    # Given the array itself, igraph would first make a list of every row.
    return igraph.Graph(vertices, zip(*edges.T.tolist(), strict=True))


def _edges_among(shard: Shard, in_sample: Bools) -> Ints:
    owners = shard.owners
    is_inside = in_sample[owners] & in_sample[shard.neighbours] & (owners < shard.neighbours)
    return np.column_stack([owners[is_inside], shard.neighbours[is_inside]])


def _bridges_task(shard: Shard, group: Ints) -> Ints:
    """Pairs of groups that an edge joins, with at most one pair for each unit of the shard."""
    other = group[shard.span].copy()
    _find_other_group(shard, group, other)
    return np.column_stack([group[shard.span], other]).compress(other != group[shard.span], axis=0)


@kernel
def _find_other_group(shard: Shard, group: Ints, other: Ints) -> None:
    """Set each unit's entry of `other` to the first other group among its neighbours, if any."""
    _, starts, neighbours, _ = shard
    for row in range(len(other)):
        own_group = other[row]
        for link in row_range(starts, row):
            other[row] = group[uint(neighbours[link])]
            if other[row] != own_group:
                break
