"""A graph's neighbour lists in compressed sparse row form, cut into shards of consecutive units."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints
from interference_pipeline.compiled import kernel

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

    def columns(self, weighted: bool) -> dict[str, Array]:
        """The shard as the columns of its stored table."""
        ends: dict[str, Array] = {"unit": self.owners, "neighbour": self.neighbours}
        return ends | {"weight": self.weights} if weighted else ends


def shard_spans(units: int) -> list[tuple[int, int]]:
    """Each shard's first unit and the one past its last."""
    size = min(UNITS_PER_SHARD, -(-units // MIN_SHARDS))
    return list(pairwise([*range(0, units, size), units]))


def build_shard(first: int, end: int, keys: Array, weights: Floats | None) -> Shard:
    """Make a shard from its part of `links_by_shard`. Repeated links' weights add up.

    `keys` is sorted in place.
    """
    if weights is None:
        keys.sort()
    else:
        # Sorting by weight as well fixes the order of each sum, and so its last digits.
        order = np.lexsort((weights, keys))
        keys, weights = keys[order], weights[order]
    is_first = np.ones(len(keys), dtype=bool)
    is_first[1:] = keys[1:] != keys[:-1]
    starts = np.searchsorted(keys, np.arange(first, end + 1, dtype=np.int64) << 32)
    return Shard(
        first,
        starts - np.searchsorted(np.flatnonzero(~is_first), starts),
        keys.astype(np.int32)[is_first],
        np.empty(0) if weights is None else np.add.reduceat(weights, np.flatnonzero(is_first)),
    )


def links_by_shard(
    spans: list[tuple[int, int]], source: Ints, target: Ints, weights: Floats | None
) -> list[tuple[Array, Floats | None]]:
    """Each shard's links and their weights: both directions of all edges but the self-loops.

    A link is one integer, its key, which sorts by unit and then by neighbour.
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
        for unit, neighbour in ((source[row], target[row]), (target[row], source[row])):
            if unit != neighbour:
                shard = np.uint32(unit) // size
                keys[ends[shard]] = (np.int64(unit) << 32) | neighbour
                if len(edge_weights):
                    weights[ends[shard]] = edge_weights[row]
                ends[shard] += 1
