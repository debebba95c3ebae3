"""A directed graph's edges, and the ties along which each direction carries influence."""

from collections import ChainMap
from collections.abc import Callable
from functools import cached_property
from typing import get_args

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, safe_divide
from interference_pipeline.choices import OneWay
from interference_pipeline.networks import graph_tasks
from interference_pipeline.networks.creators import CREATORS, MIN_SHARE
from interference_pipeline.networks.directed_model import (
    OPPOSITE,
)
from interference_pipeline.networks.graph import Graph, Output, StoredLists
from interference_pipeline.networks.stats import (
    DegreeStats,
    DirectedEnds,
    DirectedStats,
)

INWARD: dict[OneWay, str] = {
    "source_affects_target": "incoming",
    "target_affects_source": "outgoing",
}
"""By direction: the stored column of the edges along which a unit is affected."""


class DirectedEdges:
    """A directed graph's stored lists, and the graphs derived from them, each made only once."""

    def __init__(self, lists: StoredLists) -> None:
        self.lists = lists
        self.one_way = {direction: OneWayGraph(self, direction) for direction in get_args(OneWay)}
        self.in_degree = self.one_way["source_affects_target"].degree
        self.out_degree = self.one_way["target_affects_source"].degree
        self.count, self.pairs = int(self.in_degree.sum()), lists.undirected.edges

    @cached_property
    def mutual(self) -> Graph:
        return self.lists.view(graph_tasks.mutual_view)

    @property
    def is_symmetric(self) -> bool:
        """Whether every edge is returned with the same weight, so that no direction can show."""
        if self.count < 2 * self.pairs:
            return False
        return not self.lists.view(graph_tasks.asymmetric_view).degree.any()

    def stats(self, ends: DirectedEnds) -> DirectedStats:
        in_degree, out_degree = (
            DegreeStats(median=np.median(d), max=d.max(), units_without=(d == 0).sum())
            for d in (self.in_degree, self.out_degree)
        )
        # A pair with an edge each way counts once in `pairs`, and twice in `count`.
        reciprocity = float(safe_divide(2 * (self.count - self.pairs), self.count))
        return DirectedStats(
            ends=ends, reciprocity=reciprocity, in_degree=in_degree, out_degree=out_degree
        )


class OneWayGraph(Graph):
    """The ties along which influence runs in one direction."""

    def __init__(self, edges: DirectedEdges, direction: OneWay) -> None:
        self._edges, self._direction = edges, direction
        self._ties = edges.lists.view(graph_tasks.one_way_view, INWARD[direction])
        super().__init__(self._ties.degree)

    def map_shards(self, task: Callable[..., Output], *shared: object) -> list[Output]:
        return self._ties.map_shards(task, *shared)

    @property
    def transposed(self) -> Graph:
        return self._edges.one_way[OPPOSITE[self._direction]]

    @cached_property
    def second_step(self) -> Floats:
        return self.neighbour_mean(self.degree > 0)

    @cached_property
    def popularity(self) -> Ints:
        """The audience, up to the smallest creator's: a trend says nothing of far larger units."""
        audience = self.transposed.degree
        largest = np.sort(audience[audience > 0])[-CREATORS:]
        return np.asarray(np.minimum(audience, largest.min(initial=self.units)))

    def largest_units(self, among: Bools) -> tuple[Ints, Floats]:
        """The creators and their shares of these units' exposure; none if all are small."""
        weights = safe_divide(among, self.strength * np.count_nonzero(self.degree[among]))
        shares = self.transposed.neighbour_sums([weights])[0]
        count = min(CREATORS, np.count_nonzero(shares)) if shares.max() >= MIN_SHARE else 0
        units = np.argsort(-shares, kind="stable")[:count] if count else np.empty(0, int)
        return units, shares[units]

    def audiences(self, units: Ints) -> list[Floats]:
        """For each of a few units, its share of every unit's neighbours."""
        lists = ChainMap(*self.transposed.map_shards(graph_tasks.lists_task, units))
        audiences = np.zeros((len(units), self.units), np.float32)
        for audience, unit in zip(audiences, units, strict=True):
            reached, weights = lists[unit]
            audience[reached] = weights / self.strength[reached]
        return list(audiences)
