"""Units that compete through the other side of a log, as listings do through their buyers.

With x_bi the weight of buyer b on unit i, the tie between two units is
c_ij = Σ_b x_bi·x_bj / Σ_k x_bk (Brennan, Mirrokni and Pouget-Abadie, 2022). It is never formed: a
sum over a unit's rivals is two sparse products. "Buyer" stands for the other side, whatever it is.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from interference_pipeline.arrays import Array, Bools, Floats, Ints, offsets, quotient, totals_by
from interference_pipeline.compiled import kernel, row_range, thread_map, uint
from interference_pipeline.graph.adjacency import Graph, Ties
from interference_pipeline.record import Record

COLUMNS_AT_ONCE = 8


class Sides(Record):
    """What the user's log calls its two sides."""

    source: str
    """The column of the units, which are randomized."""
    via: str
    """The column of the other side, through which they compete."""


def others(sides: Sides | None) -> str:
    """The word for what a unit is joined to."""
    return "rivals" if sides else "neighbours"


class Pairs(NamedTuple):
    """A log added up: unit i has the buyers[starts[i]:starts[i + 1]], in rising order."""

    starts: Ints
    buyers: Ints
    weights: Floats
    totals: Floats
    """By buyer: all of its weight, including any on what is not a unit."""

    @classmethod
    def from_rows(cls, units: int, unit: Ints, buyer: Ints, weights: Floats | None) -> "Pairs":
        """Without weights a pair counts once. One whose weights add up to 0 or less is dropped.

        Units past the last are not kept, but take their part of each buyer's total.
        """
        shape = max(units, int(unit.max(initial=0)) + 1), int(buyer.max(initial=0)) + 1
        values = np.ones(len(unit)) if weights is None else weights
        if weights is not None and (weights != np.rint(weights)).any():
            # Fixes the order of each sum, and so its last digits.
            order = np.argsort(weights)
            unit, buyer, values = unit[order], buyer[order], weights[order]
        log = scipy.sparse.coo_array((values, (unit, buyer)), shape).tocsr()
        log.data = np.ones(log.nnz) if weights is None else np.maximum(log.data, 0)
        log.eliminate_zeros()
        totals, end = totals_by(log.indices, log.data, shape[1]), log.indptr[units]
        starts = log.indptr[: units + 1].astype(np.int64)
        return cls(starts, log.indices[:end].astype(np.int32, copy=False), log.data[:end], totals)


class Baskets(NamedTuple):
    """The buyers of two units or more: buyer b has the units[starts[b]:starts[b + 1]]."""

    starts: Ints
    units: Ints
    weights: Floats
    totals: Floats


class Market(Ties):
    """A unit's neighbours are its rivals. Its `degree` counts the buyers that it shares."""

    def __init__(self, pairs: Pairs, sides: Sides) -> None:
        units, shape = len(pairs.starts) - 1, (len(pairs.starts) - 1, len(pairs.totals))
        log = _matrix(pairs.starts, pairs.buyers, pairs.weights, shape).tocsc()
        sizes = np.diff(log.indptr)
        self.sides, self.buyers = sides, int(np.count_nonzero(sizes))
        self.largest_basket = int(sizes.max())
        self.whole_volume = float(pairs.totals[sizes > 0].sum())
        """Of the units' buyers, with what they give to anything that is no unit."""
        self.volume = totals_by(log.indices, log.data, units)
        shared = np.repeat(sizes > 1, sizes)
        self.baskets = Baskets(
            offsets(sizes[sizes > 1]),
            log.indices[shared].astype(np.int32, copy=False),
            log.data[shared],
            pairs.totals[sizes > 1],
        )
        super().__init__(np.bincount(self.baskets.units, minlength=units), len(pairs.buyers))

    @cached_property
    def strength(self) -> Floats:
        """Σ c_ij over a unit's rivals: the part of its volume that they could take."""
        return self.inside(np.zeros(self.units, np.int32))

    @cached_property
    def importance(self) -> Floats:
        return quotient(self.strength, self.strength.mean())

    def inside(self, group: Ints) -> Floats:
        """Σ c_ij over the rivals in each unit's own group."""
        sums, tally = np.zeros(self.units), np.zeros(int(group.max()) + 1)
        _add_inside(self.baskets, group.astype(np.int32), tally, sums)
        return sums

    def neighbour_sums(self, columns: Sequence[Array], *, only: Bools | None = None) -> Floats:
        def of_some(first: int) -> Floats:
            return self.rivals_sums(np.column_stack(columns[first : first + COLUMNS_AT_ONCE])).T

        sums = np.concatenate(thread_map(of_some, range(0, len(columns), COLUMNS_AT_ONCE)))
        return sums if only is None else sums[:, only]

    def rivals_sums(self, values: Array) -> Floats:
        """Σ c_ij × value over j ≠ i, by unit and column."""
        values = values.astype(np.float64)
        by_buyer = self._by_buyer @ values
        by_buyer /= self.baskets.totals[:, None]
        return np.asarray(self._by_buyer.T @ by_buyer - self._diagonal[:, None] * values)

    def components(self) -> Ints:
        """Each unit's. It is enough to join each buyer's units to the first of them."""
        starts, units, _, _ = self.baskets
        pairs = np.repeat(units[starts[:-1]], np.diff(starts)), units
        joins = scipy.sparse.coo_array((np.ones(len(units), bool), pairs), (self.units,) * 2)
        return np.asarray(scipy.sparse.csgraph.connected_components(joins, directed=False)[1])

    def with_isolated(self, units: int) -> "Market":
        """With so many more units, which have no buyers."""
        wider = copy.copy(self)
        wider.units += units
        wider.degree, wider.volume = (
            np.pad(self.degree, (0, units)),
            np.pad(self.volume, (0, units)),
        )
        for cached in ("strength", "importance", "_by_buyer", "_diagonal"):
            vars(wider).pop(cached, None)
        return wider

    @cached_property
    def _by_buyer(self) -> "scipy.sparse.csr_array":
        starts, units, weights, totals = self.baskets
        return _matrix(starts, units, weights, (len(totals), self.units))

    @cached_property
    def _diagonal(self) -> Floats:
        starts, units, weights, totals = self.baskets
        return totals_by(units, weights**2 / np.repeat(totals, np.diff(starts)), self.units)


Network = Graph | Market
"""What joins the units of an experiment."""


def _matrix(
    starts: Ints, columns: Ints, values: Floats, shape: tuple[int, int]
) -> "scipy.sparse.csr_array":
    """With 64-bit starts, SciPy would copy the columns to that width."""
    narrow = starts.astype(np.int32) if len(columns) < 2**31 else starts
    return scipy.sparse.csr_array((values, columns, narrow), shape)


@kernel
def _add_inside(baskets: Baskets, group: Ints, tally: Floats, sums: Floats) -> None:
    starts, units, weights, totals = baskets
    for buyer in range(len(totals)):
        for link in row_range(starts, buyer):
            tally[uint(group[uint(units[link])])] += weights[link]
        for link in row_range(starts, buyer):
            unit, weight = uint(units[link]), weights[link]
            sums[unit] += weight * (tally[uint(group[unit])] - weight) / totals[buyer]
        for link in row_range(starts, buyer):
            tally[uint(group[uint(units[link])])] = 0
