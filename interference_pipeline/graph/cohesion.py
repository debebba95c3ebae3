"""How well a grouping of units keeps neighbours together."""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints, quotient, totals_by
from interference_pipeline.compiled import kernel, prefetch_neighbour, row_range, uint
from interference_pipeline.graph.adjacency import Graph, Shard
from interference_pipeline.graph.market import Market, Network
from interference_pipeline.record import Record, omitted_if


class ClusterFigures(Record):
    units: int
    edges: int
    clusters: int
    rho_c: float
    edges_within: float
    """The share of edges that lie inside clusters; in a market, of their weight."""
    modularity: float
    min_size: int
    max_size: int
    volume_range: tuple[float, float] | None = omitted_if(None)
    """In a market: the least and the most volume in a cluster, over the mean."""


@dataclass(frozen=True)
class Cohesion:
    """Per-cluster counts, and the figures for the whole clustering that follow from them."""

    sizes: Ints
    edges_inside: Array
    """In a market, this and the next are weights of ties."""
    edges_leaving: Array
    rho_c: float
    """ρ_C: the mean over units of the share of a unit's neighbours in its own cluster.

    In a market units count by their strength, which makes it the share of demand kept.
    """
    volumes: Floats | None = None

    def figures(self, edges: int) -> ClusterFigures:
        shares = None if self.volumes is None else self.volumes / self.volumes.mean()
        ends = 2 * self.edges_inside + self.edges_leaving
        within = float(quotient(2 * self.edges_inside.sum(), ends.sum()))
        return ClusterFigures(
            units=int(self.sizes.sum()),
            edges=edges,
            clusters=len(self.sizes),
            rho_c=self.rho_c,
            edges_within=within,
            modularity=within - float((quotient(ends, ends.sum()) ** 2).sum()),
            min_size=int(self.sizes.min()),
            max_size=int(self.sizes.max()),
            volume_range=None if shares is None else (shares.min(), shares.max()),
        )


def measure_cohesion(graph: Network, cluster: Ints) -> Cohesion:
    if isinstance(graph, Market):
        kept, ends = (np.bincount(cluster, w) for w in (graph.inside(cluster), graph.strength))
        rho_c, volumes = quotient(kept.sum(), ends.sum()), totals_by(cluster, graph.volume)
        return Cohesion(np.bincount(cluster), kept / 2, ends - kept, float(rho_c), volumes)
    count, weight = _inside(graph, cluster)
    inside = np.bincount(cluster, count).astype(np.int64)
    return Cohesion(
        sizes=np.bincount(cluster),
        edges_inside=inside // 2,
        edges_leaving=np.bincount(cluster, graph.degree).astype(np.int64) - inside,
        rho_c=float(quotient(weight, graph.strength).mean()),
    )


def share_inside(graph: Network, group: Ints) -> Floats:
    """Each unit's weighted share of neighbours in its own group; 0 for an isolated unit."""
    weight = graph.inside(group) if isinstance(graph, Market) else _inside(graph, group)[1]
    return quotient(weight, graph.strength)


def _inside(graph: Graph, group: Ints) -> Floats:
    return np.concatenate(graph.map_shards(_inside_task, group.astype(np.int32)), axis=1)


def _inside_task(shard: Shard, group: Ints) -> Floats:
    inside = np.zeros((2, len(shard.starts) - 1))
    _count_inside(shard, group, inside)
    return inside


@kernel
def _count_inside(shard: Shard, group: Ints, inside: Floats) -> None:
    first, starts, neighbours, weights = shard
    for row in range(len(starts) - 1):
        own, count, weight = group[first + row], 0, 0.0
        for link in row_range(starts, row):
            prefetch_neighbour(group, neighbours, link)
            same = group[uint(neighbours[link])] == own
            count += same
            weight += same * (weights[link] if len(weights) else 1.0)
        inside[0, row], inside[1, row] = count, weight
