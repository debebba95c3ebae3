"""Outcomes reduced to a few sums per cluster and variant, which is all the Δ′ test needs.

Arrays are indexed [draw, cluster, variant], with clusters listed by stratum. An experiment is one
draw; the randomization test and the planner pass many through the same estimators.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints, offsets, safe_divide
from interference_pipeline.compiled import kernel, row_range, thread_map, uint
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM, CONTROL, OUTSIDE, TREATMENT, UNIT_ARM
from interference_pipeline.design.randomizer import Randomizer

ENTRIES_PER_BATCH = 8_000_000
SUM_NAMES = ("n", "y", "x", "yy", "xy", "xx")


@dataclass(frozen=True)
class ClusterSums:
    """The count and the sums of y, x and their products, by draw, cluster and variant.

    y is the outcome less `offset`, and x is the centred baseline, or 0 if there is none.
    """

    n: Floats
    y: Floats
    x: Floats
    yy: Floats
    xy: Floats
    xx: Floats
    arm: Ints
    stratum_sizes: Ints
    weights: Floats
    """The strata's weights by draw and stratum, as in `Assignment.stratum_weights`."""
    offset: float

    @cached_property
    def stratum_starts(self) -> Ints:
        return offsets(self.stratum_sizes)[:-1]

    @cached_property
    def cell_sizes(self) -> Floats:
        return self.by_stratum(self.n)

    def by_stratum(self, values: Array) -> Floats:
        """Add up clusters: [draw, cluster, …] to [draw, stratum, …]."""
        return np.add.reduceat(values, self.stratum_starts, axis=1, dtype=float)

    def by_cluster(self, values: Array) -> Floats:
        """Give each cluster its stratum's value."""
        return np.repeat(values, self.stratum_sizes, axis=1)

    def cell_mean(self, values: Floats) -> Floats:
        return safe_divide(self.by_stratum(values), self.cell_sizes)

    def only(self, arm: int) -> "ClusterSums":
        """The sums of this arm alone, with the other arm's set to 0."""
        if (self.arm == arm).all():
            return self
        in_arm = np.stack([self.arm == arm] * 2, axis=2, dtype=float)
        return replace(self, **{name: getattr(self, name) * in_arm for name in SUM_NAMES})

    def adjusted(self, slope: Floats) -> "ClusterSums":
        """The sums of y − slope·x, for one slope per draw."""
        if not slope.any():
            return self
        b = slope[:, None, None]
        yy = self.yy - 2 * b * self.xy + b * b * self.xx
        return replace(self, y=self.y - b * self.x, yy=yy, xy=self.xy - b * self.xx)


class _Units(NamedTuple):
    """The units in the order of their clusters. `starts` says where each cluster begins."""

    places: Ints
    starts: Ints
    values: Floats
    """Each unit's y and x."""


class Reducer:
    """Computes one outcome's `ClusterSums` under any assignments of fixed clusters and strata."""

    def __init__(self, cluster: Ints, stratum: Ints, y: Floats, x: Floats | None) -> None:
        self.order, self.stratum_sizes = np.argsort(stratum, kind="stable"), np.bincount(stratum)
        starts = offsets(np.bincount(cluster, minlength=len(stratum))[self.order])
        # Centring keeps a huge mean from swallowing the digits of the sums.
        self.offset = float(y.mean())
        y, x = y - self.offset, np.zeros(len(y)) if x is None else x - x.mean()
        self.units = _Units(np.empty(len(y), np.int32), starts, np.empty((len(y), 2)))
        self.full_sums = np.zeros((len(stratum), len(SUM_NAMES)))
        position = np.argsort(self.order).astype(np.int32)[cluster]
        _list_units(position, y, x, starts.copy(), self.units, self.full_sums)

    def __call__(self, arm: Ints, variant: Ints, only_arm: int | None = None) -> ClusterSums:
        """The sums under each draw, given its arms by cluster and its variants by unit.

        To save time, `only_arm` names the one arm that is wanted. The other arm's clusters are then
        left out, apart from the few that pad the draws to one length.
        """
        arm, sizes = np.ascontiguousarray(arm[:, self.order], np.int8), self.stratum_sizes
        starts, slots = offsets(sizes)[:-1], np.tile(np.arange(len(self.order)), (len(arm), 1))
        if only_arm is not None:
            strata = np.repeat(np.arange(len(sizes)), sizes)
            in_arm = arm == only_arm
            keys = (2 * strata).astype(np.min_scalar_type(2 * len(sizes))) + ~in_arm
            sizes = np.add.reduceat(in_arm, starts, axis=1, dtype=int).max(axis=0, initial=1)
            is_kept = slots[0] - starts[strata] < sizes[strata]
            slots = np.argsort(keys, axis=1, kind="stable").compress(is_kept, axis=1)
        totals = np.zeros((len(SUM_NAMES), *slots.shape, 2))
        _sum_by_draw(self.units, self.full_sums, slots, arm, variant, totals)
        counts = arm != OUTSIDE
        if not (arm == UNIT_ARM).any():
            counts = counts * self.full_sums[:, 0]
        weights = np.add.reduceat(counts, starts, axis=1, dtype=float)
        weights /= weights.sum(axis=1, keepdims=True)
        n, y, x, yy, xy, xx = totals
        slot_arm = np.take_along_axis(arm, slots, axis=1)
        return ClusterSums(n, y, x, yy, xy, xx, slot_arm, sizes, weights, self.offset)


def cluster_sums(assignment: Assignment, y: Floats, x: Floats | None) -> ClusterSums:
    """The sums of the outcome `y` and the baseline `x` under one assignment of participants."""
    reduce = Reducer(assignment.cluster, assignment.stratum, y, x)
    return reduce(assignment.arm[None], assignment.variant[None])


def map_redraws(
    randomizer: Randomizer, statistic: Callable[[Ints, Ints], Array], draws: int, seed: int
) -> Array:
    """Call statistic(arms, variants) on so many fresh draws, in batches that stay small."""
    streams = randomizer.streams(seed, "redraws", draws)
    size = max(1, ENTRIES_PER_BATCH // (len(randomizer.cluster) + 100 * len(randomizer.stratum)))
    # An even number of equal batches, so that no core waits for another's last batch.
    batches = np.array_split(streams, min(draws, 2 * -(-draws // (2 * size))))
    return np.concatenate(thread_map(lambda batch: statistic(*randomizer.draw(batch)), batches))


@kernel
def _list_units(
    position: Ints, y: Floats, x: Floats, next_free: Ints, units: _Units, full_sums: Floats
) -> None:
    """Fill in `units`, and `full_sums`, which has each cluster's sums over all of its units."""
    places, _, values = units
    for unit in range(len(position)):
        cluster, a, b = uint(position[unit]), y[unit], x[unit]
        at = next_free[cluster]
        places[at], values[at, 0], values[at, 1], next_free[cluster] = unit, a, b, at + 1
        for term, value in enumerate((1.0, a, b, a * a, a * b, b * b)):
            full_sums[cluster, term] += value


@kernel
def _sum_by_draw(
    units: _Units, full_sums: Floats, slots: Ints, arm: Ints, variant: Ints, totals: Floats
) -> None:
    """Fill in `totals` by term, draw, slot and variant. `slots` has each draw's clusters."""
    # A cluster's sums so far, for those outside, the control and the treated.
    (places, starts, values), sums = units, np.empty(3 * 6)
    for draw in range(len(variant)):
        for slot in range(slots.shape[1]):
            cluster = slots[draw, slot]
            if arm[draw, cluster] == CLUSTER_ARM and starts[cluster] < starts[cluster + 1]:
                cluster_variant = variant[draw, places[starts[cluster]]]
                for term in range(6):
                    totals[term, draw, slot, cluster_variant] = full_sums[cluster, term]
            elif arm[draw, cluster] == UNIT_ARM:
                for at in range(len(sums)):
                    sums[at] = 0
                for at in row_range(starts, cluster):
                    row = uint(6 * (variant[draw, uint(places[at])] - OUTSIDE))
                    a, b = values[at, 0], values[at, 1]
                    sums[row] += 1.0
                    sums[row + uint(1)] += a
                    sums[row + uint(2)] += b
                    sums[row + uint(3)] += a * a
                    sums[row + uint(4)] += a * b
                    sums[row + uint(5)] += b * b
                for term in range(6):
                    totals[term, draw, slot, CONTROL] = sums[6 + term]
                    totals[term, draw, slot, TREATMENT] = sums[12 + term]
