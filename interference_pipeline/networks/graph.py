"""A social graph, whose edges may be in this process or on other machines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints, offsets, safe_divide
from interference_pipeline.choices import OneWay
from interference_pipeline.compiled import thread_map
from interference_pipeline.errors import DesignError
from interference_pipeline.networks import graph_metrics, graph_tasks
from interference_pipeline.networks.adjacency import Lists, Shard, build_lists, shard_spans
from interference_pipeline.networks.base import BuiltNetwork, Network, NetworkKind
from interference_pipeline.networks.drift import judge_cohesion
from interference_pipeline.networks.features import Covariates, FitInputs, Regressors
from interference_pipeline.networks.graph_model import (
    GRAPH_FEATURES,
    degree_covariates,
    graph_regressors,
)
from interference_pipeline.networks.objective import Objective
from interference_pipeline.networks.stats import Cohesion, Drift, NetworkStats
from interference_pipeline.networks.wording import Wording

Output = TypeVar("Output")
BEST_NEEDS_MEMORY = (
    "`method: best` needs the whole graph in one machine's memory, which Spark is there to avoid. "
    "Use `method: reldg`, or `engine: local`."
)


class StoredLists(ABC):
    """A graph's stored neighbour lists, wherever the engine keeps them."""

    @property
    @abstractmethod
    def undirected(self) -> "Graph":
        """The graph in which every edge runs both ways."""

    @abstractmethod
    def view(self, task: Callable[..., Shard], *shared: object) -> "Graph":
        """The graph whose shards are task(lists, *shared), for each shard's `Lists`."""

    def with_isolated(self, units: int) -> "StoredLists":
        """The same lists with so many more units, which have no neighbours."""
        raise NotImplementedError("Only lists in memory can be given more units.")


class MemoryLists(StoredLists):
    """Neighbour lists that are all in this process."""

    def __init__(self, lists: Lists) -> None:
        self._lists = lists

    @cached_property
    def undirected(self) -> "MemoryGraph":
        return MemoryGraph(self._lists.undirected)

    def view(self, task: Callable[..., Shard], *shared: object) -> "MemoryGraph":
        def columns(span: tuple[int, int]) -> tuple[Ints, Ints, Floats]:
            shard = task(self._lists.part(*span), *shared)
            return np.diff(shard.starts), shard.neighbours, shard.weights

        parts = thread_map(columns, shard_spans(self.undirected.units))
        return MemoryGraph.from_lists(*map(np.concatenate, zip(*parts, strict=True)))

    def with_isolated(self, units: int) -> "MemoryLists":
        starts = np.pad(self._lists.starts, (0, units), "edge")
        return MemoryLists(self._lists._replace(starts=starts))


class GraphKind(NetworkKind):
    """Undirected graphs, which are stored as each unit's list of neighbours."""

    wording = Wording()
    loaded_columns = ["neighbour", "weight"]

    def build(self, units: int, source: Ints, target: Ints, weights: Floats | None) -> BuiltNetwork:
        lists, returned_links = build_lists(units, source, target, weights, self.loaded_columns)
        return BuiltNetwork(
            self.network_of(MemoryLists(lists)),
            np.diff(lists.starts),
            lambda *span: lists.part(*span).table(),
            returned_links // 2,
        )

    def load(self, rows_per_unit: Ints, columns: Mapping[str, Array]) -> Network:
        return self.network_of(MemoryLists(Lists(0, offsets(rows_per_unit), columns)))

    def network_of(self, lists: StoredLists) -> "Graph":
        """The network that the stored lists stand for, on any engine."""
        return lists.undirected

    def judge_drift(self, during: Drift, held_out: Drift | None) -> tuple[bool, str]:
        before, when = during.rho_c_before, "in their graph"
        # Where repeats are dropped, clusters can keep far more interactions than edges.
        if held_out and held_out.rho_c > before:
            before, when = held_out.rho_c, "on days held out before it"
        return judge_cohesion("In the experiment,", during.rho_c, before, when)


class Graph(Network):
    """A graph that is reached only one shard of neighbour lists at a time."""

    kind: GraphKind = GraphKind()
    features = GRAPH_FEATURES
    has_explicit_edges = True

    def __init__(self, degree: Ints) -> None:
        super().__init__(degree, int(degree.sum()) // 2)

    @abstractmethod
    def map_shards(self, task: Callable[..., Output], *shared: object) -> list[Output]:
        """Call task(shard, *shared) for each shard, and give the results in order."""

    @property
    def whole(self) -> Shard:
        """All of the neighbour lists at once, which only a graph in memory can give."""
        raise DesignError(BEST_NEEDS_MEMORY)

    @property
    def popularity(self) -> Ints:
        """The number of units that each unit affects, by which its influence may grow."""
        return self.degree

    @property
    def directions(self) -> Mapping[OneWay, "Graph"]:
        return {}

    @cached_property
    def strength(self) -> Floats:
        return np.concatenate(self.map_shards(graph_tasks.strength_task))

    def neighbour_sums(
        self, columns: Sequence[Array], *, squared: int = 0, only: Bools | None = None
    ) -> Floats:
        values = np.column_stack(columns).astype(np.float64, copy=False)
        return np.concatenate(self.map_shards(graph_tasks.sums_task, values, squared, only)).T

    def weight_inside(self, group: Ints) -> Floats:
        return np.asarray(self.neighbours_inside(group)[1])

    def exposure_shares(self, treated: Array) -> tuple[Array, Array, Array]:
        # In a triggered analysis most units count as untreated in every assignment.
        is_sparse = treated[:: 1 + self.units // 1000].any(axis=1).mean() < 0.3
        nonzero = np.asarray(treated.any(axis=1)) if is_sparse else None
        share = self.mean_share(treated, nonzero=nonzero)
        by_degree = self.mean_share(treated, np.sqrt(self.popularity), nonzero)
        return share, by_degree, self.mean_share(share)

    def mean_share(
        self, shares: Array, weight: Floats | None = None, nonzero: Bools | None = None
    ) -> Array:
        """The neighbours' mean of shares in fixed point; see `graph_tasks.shares_task`."""
        weight = np.empty(0, np.float32) if weight is None else weight.astype(np.float32)
        nonzero = np.empty(0, bool) if nonzero is None else nonzero
        return np.concatenate(self.map_shards(graph_tasks.shares_task, shares, weight, nonzero))

    def regressors(self, inputs: FitInputs) -> Regressors:
        return graph_regressors(self, self.degree_covariates, inputs)

    def objective(self, clusters: int, seed: int) -> Objective:
        """The graph in which edge (u, v) gains its weight × (1/strength(u) + 1/strength(v))."""
        whole, inverse = self.whole, safe_divide(1.0, self.strength).astype(np.float32)
        gains = np.concatenate(self.map_shards(graph_tasks.gains_task, inverse))
        if len(whole.weights):
            gains *= whole.weights
        mass = np.ones(self.units, dtype=np.int32)
        return Objective(whole.starts, whole.neighbours, gains, mass, np.empty(0))

    def to_stream(self) -> "Graph":
        """The undirected graph on which reLDG clusters this one."""
        return self

    def cohesion(self, cluster: Ints) -> Cohesion:
        neighbours, weight = self.neighbours_inside(cluster)
        inside = np.bincount(cluster, neighbours).astype(np.int64)
        return Cohesion(
            sizes=np.bincount(cluster),
            edges_inside=inside // 2,
            edges_leaving=np.bincount(cluster, self.degree).astype(np.int64) - inside,
            rho_c=float(safe_divide(weight, self.strength).mean()),
        )

    def stats(self, *, weighted: bool = False) -> NetworkStats:
        sizes = graph_metrics.component_sizes(self.units, self.map_shards)
        transitivity, share = graph_metrics.transitivity(self.units, self.edges, self.map_shards)
        return self._stats(
            sizes, transitivity=transitivity, transitivity_sample_share=share, weighted=weighted
        )

    @cached_property
    def degree_covariates(self) -> Covariates:
        return degree_covariates(self, self.popularity)

    def neighbours_inside(self, group: Ints) -> Floats:
        """Each unit's number (row 0) and weight (row 1) of neighbours in its own group."""
        by_shard = self.map_shards(graph_tasks.inside_task, group.astype(np.int32))
        return np.concatenate(by_shard, axis=1)


class MemoryGraph(Graph):
    """A graph whose edges are all in this process."""

    def __init__(self, whole: Shard) -> None:
        super().__init__(np.diff(whole.starts))
        self._whole = whole
        self.shards = [self.shard(first, end) for first, end in shard_spans(self.units)]

    @classmethod
    def from_edges(
        cls, units: int, source: Ints, target: Ints, weights: Floats | None = None
    ) -> "MemoryGraph":
        """Make a graph from an edge list. Directions, self-loops and repeats are dropped."""
        return cls(
            build_lists(units, source, target, weights, GraphKind.loaded_columns)[0].undirected
        )

    @classmethod
    def from_lists(cls, degree: Ints, neighbours: Ints, weights: Floats) -> "MemoryGraph":
        """Make a graph from the units' neighbour lists, laid end to end."""
        return cls(Shard(0, offsets(degree), neighbours, weights))

    @property
    def whole(self) -> Shard:
        return self._whole

    def map_shards(self, task: Callable[..., Output], *shared: object) -> list[Output]:
        return thread_map(lambda shard: task(shard, *shared), self.shards)

    def with_isolated(self, units: int) -> "MemoryGraph":
        return self.from_lists(np.pad(self.degree, (0, units)), *self._whole[2:])

    def shard(self, first: int, end: int) -> Shard:
        """The neighbour lists of the units from `first` up to `end`, without a copy."""
        _, starts, neighbours, weights = self._whole
        span = slice(starts[first], starts[end])
        return Shard(first, starts[first : end + 1] - span.start, neighbours[span], weights[span])


def graph_to_stream(network: Network, clusters: int, seed: int) -> Graph:
    """A graph for reLDG to cluster: the network itself, or else a sample of the network's ties."""
    if isinstance(network, Graph):
        return network.to_stream()
    starts, neighbours, gains, *_ = network.objective(clusters, seed)
    return MemoryGraph(Shard(0, starts, neighbours, gains.astype(float)))
