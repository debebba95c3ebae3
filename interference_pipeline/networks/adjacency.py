"""A graph's neighbour lists in compressed sparse row form, cut into shards of consecutive units."""

from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints, group_sums, offsets
from interference_pipeline.compiled import kernel, thread_map

UNITS_PER_SHARD = 65_536
MIN_SHARDS = 8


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
        """The shard's slice of an array that has an entry per unit."""
        return slice(self.first, self.first + len(self.starts) - 1)

    @property
    def owners(self) -> Ints:
        """For each entry of `neighbours`, the unit whose list it is in."""
        units = np.arange(self.span.start, self.span.stop, dtype=np.int32)
        return np.repeat(units, np.diff(self.starts))


class Lists(NamedTuple):
    """The stored neighbour lists of the consecutive units from `first`.

    A pair of neighbours is in both of their lists, whichever way its edges point. The `columns`
    have an entry for each such link: `neighbour` and, in a weighted graph, `weight`. A directed
    graph also has `outgoing` and `incoming`: the weights of the edges from the unit to the
    neighbour and back or, without weights, whether there are such edges.
    """

    first: int
    starts: Ints
    columns: Mapping[str, Array]

    @property
    def undirected(self) -> Shard:
        """The lists with their directions left out."""
        weights = self.columns.get("weight", np.empty(0))
        return Shard(self.first, self.starts, self.columns["neighbour"], weights)

    @property
    def returned_links(self) -> int:
        """The number of links whose two units each have an edge to the other."""
        return int(np.logical_and(self.columns["outgoing"], self.columns["incoming"]).sum())

    def part(self, first: int, end: int) -> "Lists":
        """Out of all units' lists, those of the units from `first` up to `end`, without a copy."""
        span = slice(self.starts[first], self.starts[end])
        columns = {name: values[span] for name, values in self.columns.items()}
        return Lists(first, self.starts[first : end + 1] - span.start, columns)

    def keeping(self, names: Collection[str]) -> "Lists":
        """The lists with only those of these columns that they have."""
        return self._replace(columns={k: v for k, v in self.columns.items() if k in names})

    def table(self) -> dict[str, Array]:
        """The columns of the stored table."""
        return {"unit": self.undirected.owners, **self.columns}


def shard_spans(units: int) -> list[tuple[int, int]]:
    """Each shard's first unit and the one past its last."""
    size = min(UNITS_PER_SHARD, -(-units // MIN_SHARDS))
    return list(pairwise([*range(0, units, size), units]))


def build_lists(
    units: int, source: Ints, target: Ints, weights: Floats | None, columns: Collection[str]
) -> tuple[Lists, int]:
    """All units' lists with these `columns`, and their number of `returned_links`."""

    def build(number: int) -> tuple[Lists, int]:
        lists = build_shard(*spans[number], *by_shard[number])
        # Reuse the keys' memory: the allocator would not release many arrays of this size.
        neighbours = by_shard[number][0].view(np.int32)[: lists.starts[-1]]
        neighbours[:] = lists.columns["neighbour"]
        lists = lists._replace(columns={**lists.columns, "neighbour": neighbours})
        return lists.keeping(columns), lists.returned_links

    by_shard = links_by_shard(spans := shard_spans(units), source, target, weights)
    parts, returned = zip(*thread_map(build, range(len(spans))), strict=True)
    degree = np.concatenate([np.diff(part.starts) for part in parts])
    whole = {name: np.concatenate([p.columns[name] for p in parts]) for name in parts[0].columns}
    return Lists(0, offsets(degree), whole), sum(returned)


def build_shard(first: int, end: int, keys: Array, weights: Floats | None) -> Lists:
    """Make a shard's lists from its part of `links_by_shard`. Repeated links' weights add up.

    `keys` is overwritten.
    """
    if weights is None:
        keys.sort()
    else:
        # Sorting by weight as well fixes the order of each sum, and so its last digits.
        order = np.lexsort((weights, keys >> 1))
        keys, weights = keys[order], weights[order]
    is_incoming = (keys.astype(np.uint8) & 1).view(bool)
    keys >>= 1
    is_first = np.ones(len(keys), dtype=bool)
    is_first[1:] = keys[1:] != keys[:-1]
    starts = np.searchsorted(keys, np.arange(first, end + 1, dtype=np.int64) << 31)
    starts -= np.searchsorted(np.flatnonzero(~is_first), starts)
    columns: dict[str, Array] = {"neighbour": keys.astype(np.int32)[is_first] & 2**31 - 1}
    if weights is None:
        # A link's outgoing edges sort before its incoming ones.
        columns["outgoing"] = ~is_incoming[is_first]
        columns["incoming"] = is_incoming[np.roll(is_first, -1)]
    else:
        columns["weight"] = np.add.reduceat(weights, np.flatnonzero(is_first))
        link = np.cumsum(is_first) - 1
        columns["outgoing"] = group_sums(link, weights * ~is_incoming)
        columns["incoming"] = group_sums(link, weights * is_incoming)
    return Lists(first, starts, columns)


def links_by_shard(
    spans: list[tuple[int, int]], source: Ints, target: Ints, weights: Floats | None
) -> list[tuple[Array, Floats | None]]:
    """Each shard's links and their weights: both directions of all edges but the self-loops.

    A link is one integer, its key, which sorts by unit and then by neighbour. Its last bit is 1
    if the edge points to the unit.
    """
    source, target = (np.require(end, np.int32, ["C", "W"]) for end in (source, target))
    by_edge = np.empty(0) if weights is None else np.require(weights, np.float64, ["C", "W"])
    keys, by_link = np.empty(2 * len(source), np.int64), np.empty(2 * len(by_edge))
    starts, ends = np.zeros((2, len(spans)), np.int64)
    shard_size = np.uint32(spans[0][1])
    _partition_links(source, target, by_edge, shard_size, starts, ends, keys, by_link)
    slices = map(slice, starts, ends)
    return [(keys[span], None if weights is None else by_link[span]) for span in slices]


@kernel
def _partition_links(
    source: Ints,
    target: Ints,
    edge_weights: Floats,
    size: np.uint32,
    starts: Ints,
    ends: Ints,
    keys: Ints,
    weights: Floats,
) -> None:
    """Fill a slice of `keys` and `weights` for each `size` units, and record where each lies."""
    for row in range(len(source)):
        ends[np.uint32(source[row]) // size] += 1
        ends[np.uint32(target[row]) // size] += 1
    for at in range(1, len(starts)):
        starts[at] = starts[at - 1] + ends[at - 1]
    for at in range(len(starts)):
        ends[at] = starts[at]
    for row in range(len(source)):
        start, end = source[row], target[row]
        for unit, neighbour, is_incoming in ((start, end, 0), (end, start, 1)):
            if unit != neighbour:
                shard = np.uint32(unit) // size
                keys[ends[shard]] = (
                    (np.int64(unit) << 32) | (np.int64(neighbour) << 1) | is_incoming
                )
                if len(edge_weights):
                    weights[ends[shard]] = edge_weights[row]
                ends[shard] += 1
