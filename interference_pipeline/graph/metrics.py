"""Descriptive figures of a graph, from igraph, which is never handed more than fits in memory."""

from typing import Any

import numpy as np

from interference_pipeline.arrays import Bools, Ints, stream
from interference_pipeline.compiled import kernel, row_range, uint
from interference_pipeline.graph.adjacency import Graph, Shard
from interference_pipeline.graph.market import Market, Network, Sides
from interference_pipeline.record import Record, omitted_if

SAMPLED_EDGES = 500_000
BRIDGES_PER_GROUP = 2


class MarketFigures(Record):
    sides: Sides
    buyers: int
    """The ids on the other side."""
    largest_basket: int
    """The most units that one of them has."""
    contested: float
    """The share of the volume that rivals could take: Σ c_ij over i ≠ j, against the whole."""
    largest_unit: float
    """Its share of the volume."""


class GraphFigures(Record):
    """In a market, an edge is a pair of the two sides, and a degree counts shared buyers."""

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
    market: MarketFigures | None = omitted_if(None)


def describe(graph: Network, *, weighted: bool = False) -> GraphFigures:
    if isinstance(graph, Market):
        sizes, share, transitivity = np.bincount(graph.components()), 1.0, None
    else:
        sizes, share = (
            np.bincount(_components(graph)),
            min(1.0, (SAMPLED_EDGES / graph.edges) ** 0.5),
        )
        transitivity = _transitivity(graph, share)
    return GraphFigures(
        units=graph.units,
        edges=graph.edges,
        isolated_units=int((graph.degree == 0).sum()),
        mean_degree=float(graph.degree.mean()),
        median_degree=float(np.median(graph.degree)),
        max_degree=int(graph.degree.max()),
        components=len(sizes),
        largest_component=int(sizes.max()),
        transitivity=transitivity,
        transitivity_sample_share=share,
        weighted=weighted,
        market=_of_market(graph) if isinstance(graph, Market) else None,
    )


def _of_market(market: Market) -> MarketFigures:
    return MarketFigures(
        sides=market.sides,
        buyers=market.buyers,
        largest_basket=market.largest_basket,
        contested=market.strength.sum() / market.volume.sum(),
        largest_unit=market.volume.max() / market.volume.sum(),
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
        for link in row_range(starts, row):
            other[row] = group[uint(neighbours[link])]
            if other[row] != own:
                break
