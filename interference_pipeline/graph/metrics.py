"""Descriptive figures of a graph, from igraph, which is never handed more than fits in memory."""

from typing import Any

import numpy as np

from interference_pipeline.arrays import Bools, Ints, stream
from interference_pipeline.compiled import index, kernel, links
from interference_pipeline.graph.adjacency import Graph, Shard
from interference_pipeline.record import Record

SAMPLED_EDGES = 500_000
BRIDGES_PER_GROUP = 2


class GraphFigures(Record):
    units: int
    edges: int
    isolated_units: int
    mean_degree: float
    median_degree: float
    max_degree: int
    components: int
    largest_component: int
    transitivity: float | None
    transitivity_sample_share: float
    """The share of the units that it was measured on."""
    weighted: bool


def describe(graph: Graph, *, weighted: bool = False) -> GraphFigures:
    sizes = np.bincount(_components(graph))
    share = min(1.0, (SAMPLED_EDGES / graph.edges) ** 0.5)
    return GraphFigures(
        units=graph.units,
        edges=graph.edges,
        isolated_units=int((graph.degree == 0).sum()),
        mean_degree=float(graph.degree.mean()),
        median_degree=float(np.median(graph.degree)),
        max_degree=int(graph.degree.max()),
        components=len(sizes),
        largest_component=int(sizes.max()),
        transitivity=_transitivity(graph, share),
        transitivity_sample_share=share,
        weighted=weighted,
    )


def _transitivity(graph: Graph, share: float) -> float | None:
    """Keeping a random share of the units thins triangles and wedges alike."""
    kept = stream(0, "transitivity").random(graph.units) < share
    edges = np.concatenate(graph.map_shards(_edges_among, kept))
    sample = _igraph(int(kept.sum()), (np.cumsum(kept) - 1)[edges])
    value = float(sample.transitivity_undirected())
    return None if np.isnan(value) else value


def _components(graph: Graph) -> Ints:
    """In rounds: groups known to be connected merge along a few of the edges between them."""
    group = _trees(graph)
    while len(bridges := np.concatenate(graph.map_shards(_bridges_task, group))):
        groups = int(group.max()) + 1
        few = bridges[:: max(1, len(bridges) // (BRIDGES_PER_GROUP * groups))]
        merged = _igraph(groups, few).connected_components()
        group = np.array(merged.membership, dtype=np.int32)[group]
    return group


def _trees(graph: Graph) -> Ints:
    """Each unit follows its lowest neighbour to a root, which leaves igraph far fewer groups."""
    parent = np.arange(graph.units, dtype=np.int32)
    unit, lowest = np.concatenate(graph.map_shards(_bridges_task, parent)).T
    parent[unit] = np.minimum(unit, lowest)
    while ((above := parent[parent]) != parent).any():
        parent = above
    return (np.cumsum(parent == np.arange(graph.units), dtype=np.int32) - 1)[parent]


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
        for link in links(starts, row):
            other[row] = group[index(neighbours[link])]
            if other[row] != own:
                break
