"""A graph's components and transitivity, from igraph, which is never handed all of its edges."""

from collections.abc import Callable
from typing import Any

import numpy as np

from interference_pipeline.arrays import Array, Bools, Ints, random_stream
from interference_pipeline.compiled import kernel, row_range, uint
from interference_pipeline.networks.adjacency import Shard

SAMPLED_EDGES = 500_000
BRIDGES_PER_GROUP = 2
MapShards = Callable[..., list[Array]]
"""A graph's `map_shards`."""


def component_sizes(units: int, map_shards: MapShards) -> Ints:
    """The number of units in each connected component.

    It works in rounds: groups known to be connected merge along a few of the edges between them.
    """
    group = _trees(units, map_shards)
    while len(bridges := np.concatenate(map_shards(_bridges_task, group))):
        groups = int(group.max()) + 1
        few = bridges[:: max(1, len(bridges) // (BRIDGES_PER_GROUP * groups))]
        merged = _igraph(groups, few).connected_components()
        group = np.array(merged.membership, dtype=np.int32)[group]
    return np.bincount(group)


def transitivity(units: int, edges: int, map_shards: MapShards) -> tuple[float | None, float]:
    """The global clustering coefficient, and the share of the units that it was measured on.

    Keeping a random share of the units thins triangles and wedges alike.
    """
    share = min(1.0, (SAMPLED_EDGES / edges) ** 0.5)
    kept = random_stream(0, "transitivity").random(units) < share
    among = np.concatenate(map_shards(_edges_among, kept))
    sample = _igraph(int(kept.sum()), (np.cumsum(kept) - 1)[among])
    value = float(sample.transitivity_undirected())
    return None if np.isnan(value) else value, share


def _trees(units: int, map_shards: MapShards) -> Ints:
    """Each unit follows its lowest neighbour to a root, which leaves igraph far fewer groups."""
    parent = np.arange(units, dtype=np.int32)
    unit, lowest = np.concatenate(map_shards(_bridges_task, parent)).T
    parent[unit] = np.minimum(unit, lowest)
    while ((above := parent[parent]) != parent).any():
        parent = above
    return (np.cumsum(parent == np.arange(units), dtype=np.int32) - 1)[parent]


def _igraph(vertices: int, edges: Ints) -> Any:
    # Loaded here because it brings pyplot with it, which only a new snapshot should wait for.
    import igraph

    # Given the array itself, igraph would first make a list of every row.
    return igraph.Graph(vertices, zip(*edges.T.tolist(), strict=True))


def _edges_among(shard: Shard, kept: Bools) -> Ints:
    owners = shard.owners
    both = kept[owners] & kept[shard.neighbours] & (owners < shard.neighbours)
    return np.column_stack([owners[both], shard.neighbours[both]])


def _bridges_task(shard: Shard, group: Ints) -> Ints:
    other = group[shard.span].copy()
    _find_other_group(shard, group, other)
    return np.column_stack([group[shard.span], other]).compress(other != group[shard.span], axis=0)


@kernel
def _find_other_group(shard: Shard, group: Ints, other: Ints) -> None:
    """Replace each unit's own group by that of its first neighbour in another, if it has one."""
    _, starts, neighbours, _ = shard
    for row in range(len(other)):
        own = other[row]
        for link in row_range(starts, row):
            other[row] = group[uint(neighbours[link])]
            if other[row] != own:
                break
