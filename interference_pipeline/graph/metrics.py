"""Descriptive figures of a graph, from igraph, which is never handed more than fits in memory."""

import igraph
import numpy as np

from interference_pipeline.arrays import Bools, Ints, stream
from interference_pipeline.graph.adjacency import Graph, Shard

SAMPLED_EDGES = 500_000


def describe(graph: Graph) -> dict[str, float | None]:
    sizes = np.bincount(_components(graph))
    share = min(1.0, (SAMPLED_EDGES / graph.edges) ** 0.5)
    return {
        "units": graph.units,
        "edges": graph.edges,
        "isolated_units": int((graph.degree == 0).sum()),
        "mean_degree": float(graph.degree.mean()),
        "median_degree": float(np.median(graph.degree)),
        "max_degree": int(graph.degree.max()),
        "components": len(sizes),
        "largest_component": int(sizes.max()),
        "transitivity": _transitivity(graph, share),
        "transitivity_sample_share": share,
    }


def _transitivity(graph: Graph, share: float) -> float | None:
    """Keeping a random share of the units thins triangles and wedges alike."""
    kept = stream(0, "transitivity").random(graph.units) < share
    edges = np.concatenate(graph.map_shards(_edges_among, kept))
    sample = igraph.Graph(int(kept.sum()), (np.cumsum(kept) - 1)[edges])
    value = float(sample.transitivity_undirected())
    return None if np.isnan(value) else value


def _components(graph: Graph) -> Ints:
    """Borůvka's rounds: each component joins one that it touches, until none touches another."""
    component = np.arange(graph.units, dtype=np.int32)
    while len(bridges := np.concatenate(graph.map_shards(_bridges, component))):
        merged = igraph.Graph(int(component.max()) + 1, bridges).connected_components()
        component = np.array(merged.membership, dtype=np.int32)[component]
    return component


def _edges_among(shard: Shard, kept: Bools) -> Ints:
    owners = shard.owners
    both = kept[owners] & kept[shard.neighbours] & (owners < shard.neighbours)
    return np.column_stack([owners[both], shard.neighbours[both]])


def _bridges(shard: Shard, component: Ints) -> Ints:
    own, other = component[shard.owners], component[shard.neighbours]
    crossing = np.flatnonzero(own != other)
    one_each = crossing[np.diff(own[crossing], prepend=-1) != 0]
    return np.column_stack([own[one_each], other[one_each]])
