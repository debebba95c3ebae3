"""An undirected graph over units 0..N−1, reached one shard of neighbour lists at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints, offsets, quotient
from interference_pipeline.compiled import kernel, row_range, thread_map, uint

Output = TypeVar("Output")

UNITS_PER_SHARD = 65_536
FEWEST_SHARDS = 8


class Shard(NamedTuple):
    """The neighbour lists of the consecutive units from `first`.

    Unit first + i has neighbours[starts[i]:starts[i + 1]], in rising order. An unweighted graph
    has no `weights`.
    """

    first: int
    starts: Ints
    neighbours: Ints
    weights: Floats

    @property
    def span(self) -> slice:
        """The shard's stretch of an array with an entry per unit."""
        return slice(self.first, self.first + len(self.starts) - 1)

    @property
    def owners(self) -> Ints:
        """The unit whose list each neighbour is in."""
        units = np.arange(self.span.start, self.span.stop, dtype=np.int32)
        return np.repeat(units, np.diff(self.starts))


def shard_spans(units: int) -> list[tuple[int, int]]:
    """Each shard's first unit and the one past its last. Only the number of units matters."""
    size = min(UNITS_PER_SHARD, -(-units // FEWEST_SHARDS))
    return list(pairwise([*range(0, units, size), units]))


def build_shard(first: int, end: int, keys: Array, weights: Floats | None) -> Shard:
    """From `links_by_shard`, whose keys it sorts in place. Repeats' weights add up."""
    if weights is None:
        keys.sort()
    else:
        # Sorting by weight as well fixes the order of each sum, and so its last digits.
        order = np.lexsort((weights, keys))
        keys, weights = keys[order], weights[order]
    new = np.ones(len(keys), dtype=bool)
    new[1:] = keys[1:] != keys[:-1]
    starts = np.searchsorted(keys, np.arange(first, end + 1, dtype=np.int64) << 32)
    return Shard(
        first,
        starts - np.searchsorted(np.flatnonzero(~new), starts),
        keys.astype(np.int32)[new],
        np.empty(0) if weights is None else np.add.reduceat(weights, np.flatnonzero(new)),
    )


def links_by_shard(
    spans: list[tuple[int, int]], source: Ints, target: Ints, weights: Floats | None
) -> list[tuple[Array, Floats | None]]:
    """Each shard's links and their weights: both directions of all edges but the self-loops.

    A link is one integer, its key, which sorts by unit and then by neighbour.
    """
    source, target = (np.require(end, np.int32, ["C", "W"]) for end in (source, target))
    given = np.empty(0) if weights is None else np.require(weights, np.float64, ["C", "W"])
    keys, own = np.empty(2 * len(source), np.int64), np.empty(2 * len(given))
    starts, ends = np.zeros((2, len(spans)), np.int64)
    _deal_links(source, target, given, np.uint32(spans[0][1]), starts, ends, keys, own)
    stretches = map(slice, starts, ends)
    return [(keys[span], None if weights is None else own[span]) for span in stretches]


class Ties(ABC):
    """What a graph and a market have in common: each unit has neighbours, by weight."""

    def __init__(self, degree: Ints, edges: int) -> None:
        self.degree, self.units, self.edges = degree, len(degree), edges

    @property
    @abstractmethod
    def strength(self) -> Floats:
        """Each unit's total weight of neighbours: its degree, in an unweighted graph."""

    @property
    def importance(self) -> Floats | None:
        """How far treated neighbours move each unit, if not all alike. Its mean is 1."""
        return None

    @abstractmethod
    def neighbour_sums(self, columns: Sequence[Array], *, only: Bools | None = None) -> Floats:
        """Per column and unit, Σ weight × value over the unit's neighbours, in one pass.

        Units that `only` leaves out get no entry.
        """

    def neighbour_mean(self, values: Array, only: Bools | None = None) -> Floats:
        """The weighted mean over each unit's neighbours; 0 for an isolated unit."""
        strength = self.strength if only is None else self.strength.compress(only)
        return quotient(self.neighbour_sums([values], only=only)[0], strength)

    def by_importance(self, values: Array) -> Array:
        """Each unit's value, scaled so that a plain mean of them counts units by `importance`."""
        return values if self.importance is None else values * self.importance


class Graph(Ties):
    """What an algorithm may ask of a graph whose edges could be on other machines."""

    def __init__(self, degree: Ints) -> None:
        super().__init__(degree, int(degree.sum()) // 2)

    @abstractmethod
    def map_shards(self, task: Callable[..., Output], *shared: object) -> list[Output]:
        """task(shard, *shared) for each shard, in order."""

    @cached_property
    def strength(self) -> Floats:
        return np.concatenate(self.map_shards(_strength_task))

    def neighbour_sums(
        self, columns: Sequence[Array], *, squared: int = 0, only: Bools | None = None
    ) -> Floats:
        """The last `squared` columns take weight²."""
        values = np.column_stack(columns).astype(np.float64, copy=False)
        return np.concatenate(self.map_shards(_sums_task, values, squared, only)).T


class MemoryGraph(Graph):
    """A graph held whole in this process."""

    def __init__(self, whole: Shard) -> None:
        super().__init__(np.diff(whole.starts))
        self.whole = whole
        self.shards = [self._slice(first, end) for first, end in shard_spans(self.units)]

    @classmethod
    def from_edges(
        cls, units: int, source: Ints, target: Ints, weights: Floats | None = None
    ) -> "MemoryGraph":
        """Drops directions, self-loops and repeats."""

        def build(number: int) -> tuple[Ints, Ints, Floats]:
            shard = build_shard(*spans[number], *dealt[number])
            # Written over its keys: the system would never get back many arrays of this size.
            kept = dealt[number][0].view(np.int32)[: len(shard.neighbours)]
            kept[:] = shard.neighbours
            return np.diff(shard.starts), kept, shard.weights

        dealt = links_by_shard(spans := shard_spans(units), source, target, weights)
        columns = zip(*thread_map(build, range(len(spans))), strict=True)
        return cls.from_lists(*map(np.concatenate, columns))

    @classmethod
    def from_lists(cls, degree: Ints, neighbours: Ints, weights: Floats) -> "MemoryGraph":
        return cls(Shard(0, offsets(degree), neighbours, weights))

    def with_isolated(self, units: int) -> "MemoryGraph":
        """With so many more units, which have no neighbours."""
        return self.from_lists(np.pad(self.degree, (0, units)), *self.whole[2:])

    def map_shards(self, task: Callable[..., Output], *shared: object) -> list[Output]:
        return thread_map(lambda shard: task(shard, *shared), self.shards)

    def _slice(self, first: int, end: int) -> Shard:
        starts = self.whole.starts[first : end + 1]
        span = slice(starts[0], starts[-1])
        return Shard(
            first, starts - starts[0], self.whole.neighbours[span], self.whole.weights[span]
        )


# Tasks are plain functions: Spark sends those by name, and would recompile a kernel sent whole.
def _sums_task(shard: Shard, values: Floats, squared: int, only: Bools | None) -> Floats:
    rows = np.arange(len(shard.starts) - 1) if only is None else np.flatnonzero(only[shard.span])
    sums = np.zeros((len(rows), values.shape[1]))
    _add_neighbours(shard, values, values.shape[1] - squared, rows, sums)
    return sums


def _strength_task(shard: Shard) -> Floats:
    degree = np.diff(shard.starts)
    if not len(shard.weights):
        return degree.astype(np.float64)
    return np.bincount(shard.owners - shard.first, shard.weights, len(degree)).astype(np.float64)


@kernel
def _deal_links(
    source: Ints,
    target: Ints,
    given: Floats,
    size: np.uint32,
    starts: Ints,
    ends: Ints,
    keys: Ints,
    weights: Floats,
) -> None:
    """Fill in a stretch of `keys` and `weights` for each `size` units, and where each lies."""
    for row in range(len(source)):
        ends[np.uint32(source[row]) // size] += 1
        ends[np.uint32(target[row]) // size] += 1
    for at in range(1, len(starts)):
        starts[at] = starts[at - 1] + ends[at - 1]
    for at in range(len(starts)):
        ends[at] = starts[at]
    for row in range(len(source)):
        for unit, neighbour in ((source[row], target[row]), (target[row], source[row])):
            if unit != neighbour:
                shard = np.uint32(unit) // size
                keys[ends[shard]] = (np.int64(unit) << 32) | neighbour
                if len(given):
                    weights[ends[shard]] = given[row]
                ends[shard] += 1


@kernel
def _add_neighbours(shard: Shard, values: Floats, plain: int, rows: Ints, sums: Floats) -> None:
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
                    a *= weights[link] if left < plain else weights[link] ** 2
                    b *= weights[link] if right < plain else weights[link] ** 2
                left_sum, right_sum = left_sum + a, right_sum + b
            sums[at, left], sums[at, right] = left_sum, right_sum
