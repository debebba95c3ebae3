"""A directed graph, in which a unit feels only those at the other end of some of its edges.

One set of stored lists serves every direction, so an experiment's analysis can change its mind
about the direction without reading the graph again.
"""

from collections.abc import Callable, Mapping

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints, safe_divide
from interference_pipeline.choices import OneWay
from interference_pipeline.networks import graph_tasks
from interference_pipeline.networks.adjacency import Shard
from interference_pipeline.networks.creators import Creators, are_few
from interference_pipeline.networks.directed_edges import INWARD, DirectedEdges, OneWayGraph
from interference_pipeline.networks.directed_model import (
    BOTH_WAYS_FEATURES,
    OPPOSITE,
    directed_regressors,
    one_way_features,
)
from interference_pipeline.networks.directed_wording import DirectedWording
from interference_pipeline.networks.features import FitInputs, Regressors
from interference_pipeline.networks.graph import Graph, GraphKind, Output, StoredLists
from interference_pipeline.networks.objective import Objective
from interference_pipeline.networks.stats import (
    Cohesion,
    DirectedEnds,
    NetworkStats,
)


class DirectedKind(GraphKind):
    """Directed graphs, whose neighbour lists also say which way each pair's edges point."""

    directed: DirectedEnds
    wording: DirectedWording
    loaded_columns = [*GraphKind.loaded_columns, "outgoing", "incoming"]

    def __init__(self, directed: DirectedEnds) -> None:
        self.directed, self.wording = directed, DirectedWording(directed)
        if directed.direction != "estimate":
            is_forward = directed.direction == "source_affects_target"
            self.affected_ends = ("target",) if is_forward else ("source",)

    def network_of(self, lists: StoredLists) -> Graph:
        edges, direction = DirectedEdges(lists), self.directed.direction
        if edges.is_symmetric:
            return DirectedGraph(edges, self, lists.undirected)
        if direction == "estimate":
            return BothWaysGraph(edges, self)
        return StatedGraph(edges, self, direction)


class DirectedGraph(Graph):
    """A directed graph as an experiment's network. `ties` has each unit's neighbours.

    This class itself serves where every edge is returned, and gives the undirected results.
    """

    kind: DirectedKind

    def __init__(self, edges: DirectedEdges, kind: DirectedKind, ties: Graph) -> None:
        super().__init__(ties.degree)
        self._edges, self._ties, self.kind, self.edges = edges, ties, kind, edges.count

    def map_shards(self, task: Callable[..., Output], *shared: object) -> list[Output]:
        return self._ties.map_shards(task, *shared)

    @property
    def whole(self) -> Shard:
        return self._ties.whole

    @property
    def popularity(self) -> Ints:
        return self._ties.popularity

    @property
    def second_step(self) -> Array:
        return self._ties.second_step

    @property
    def undirected(self) -> Graph:
        return self._edges.lists.undirected

    @property
    def unit_columns(self) -> dict[str, Array]:
        return {"in_degree": self._edges.in_degree, "out_degree": self._edges.out_degree}

    def regressors(self, inputs: FitInputs) -> Regressors:
        return directed_regressors(super().regressors(inputs), self.directions, inputs)

    def creators(self, among: Bools) -> list[Creators]:
        largest = ((way, ties, *ties.largest_units(among)) for way, ties in self._fitted.items())
        return [
            Creators(way, units, shares, ties.audiences(units))
            for way, ties, units, shares in largest
            if len(units)
        ]

    def cluster_warnings(self, cluster: Ints) -> list[str]:
        """A warning if a few creators would carry the spillover, which no clustering can mend."""
        largest = (ties.largest_units(np.ones(self.units, bool)) for ties in self._fitted.values())
        return [
            f"The largest creator makes up {shares[0]:.0%} of all exposure, so a few draws will "
            "carry the spillover, and the launch effect will be in doubt. To measure the effect "
            "among everyone else, leave the largest creators out with `graph.eligible`."
            for _, shares in largest
            if are_few(shares)
        ][:1]

    @property
    def _fitted(self) -> Mapping[OneWay | None, OneWayGraph]:
        """The directions in which spillover is fitted, by their names in `features`."""
        return {}

    def cohesion(self, cluster: Ints) -> Cohesion:
        """ρ_C follows the direction, and an edge and its return count as two."""
        edges = self._edges
        incoming = edges.one_way["source_affects_target"].neighbours_inside(cluster)[0]
        inside = np.bincount(cluster, incoming).astype(np.int64)
        ends = np.bincount(cluster, edges.in_degree + edges.out_degree).astype(np.int64)
        rho_c = float(self.share_inside(cluster).mean())
        return Cohesion(np.bincount(cluster), inside, ends - 2 * inside, rho_c)

    def stats(self, *, weighted: bool = False) -> NetworkStats:
        directed = {"edges": self.edges, "directed": self._edges.stats(self.kind.directed)}
        return self.undirected.stats(weighted=weighted).model_copy(update=directed)

    def with_isolated(self, units: int) -> Graph:
        return self.kind.network_of(self._edges.lists.with_isolated(units))


class StatedGraph(DirectedGraph):
    """A directed graph whose user has said which way influence runs."""

    def __init__(self, edges: DirectedEdges, kind: DirectedKind, direction: OneWay) -> None:
        super().__init__(edges, kind, edges.one_way[direction])
        self._direction, self.features = direction, one_way_features(direction)

    @property
    def transposed(self) -> Graph:
        return self._edges.one_way[OPPOSITE[self._direction]]

    @property
    def mutual(self) -> Graph:
        return self._edges.mutual

    @property
    def directions(self) -> Mapping[OneWay, Graph]:
        return {OPPOSITE[self._direction]: self.transposed}

    @property
    def _fitted(self) -> Mapping[OneWay | None, OneWayGraph]:
        return {None: self._edges.one_way[self._direction]}

    def clustering_notes(self) -> list[str]:
        if not (unaffected := int((self.degree == 0).sum())):
            return []
        share = unaffected / self.units
        return [
            f"{self.kind.wording.describe_design()} Nobody influences {share:.0%} of the units "
            f"({unaffected:,}), so ρ_C can be {1 - share:.2f} at most. They still count in "
            "every effect."
        ]

    def objective(self, clusters: int, seed: int) -> Objective:
        """The graph in which each edge gains its weight over the affected unit's strength."""
        _, starts, neighbours, gains = self._scaled(safe_divide(1.0, self.strength)).whole
        mass = np.ones(self.units, dtype=np.int32)
        return Objective(starts, neighbours, gains.astype(np.float32), mass, np.empty(0))

    def to_stream(self) -> Graph:
        """The graph in which each edge weighs more, the fewer others affect the same unit.

        With the root of the strength, reLDG reaches a higher ρ_C than with the objective's gains.
        """
        return self._scaled(safe_divide(1.0, np.sqrt(self.strength)))

    def _scaled(self, scale: Floats) -> Graph:
        columns = INWARD[self._direction], INWARD[OPPOSITE[self._direction]]
        return self._edges.lists.view(graph_tasks.scaled_view, *columns, scale)


class BothWaysGraph(DirectedGraph):
    """A directed graph whose direction of influence is to be estimated.

    The design and the tests of interference take it as undirected, and so keep their level. The
    launch effect is fitted along both directions.
    """

    features = BOTH_WAYS_FEATURES

    def __init__(self, edges: DirectedEdges, kind: DirectedKind) -> None:
        super().__init__(edges, kind, edges.lists.undirected)

    @property
    def directions(self) -> Mapping[OneWay, Graph]:
        return self._edges.one_way

    @property
    def _fitted(self) -> Mapping[OneWay | None, OneWayGraph]:
        return dict(self._edges.one_way.items())

    def exposure_shares(self, treated: Array) -> tuple[Array, Array, Array]:
        """The treated share, three times: the other two are only read along each direction."""
        return (share := self.mean_share(treated)), share, share
