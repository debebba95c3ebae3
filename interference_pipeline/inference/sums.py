"""Outcomes reduced to a few sums per cluster and variant, which is all the Δ′ test needs.

Arrays are indexed [draw, cluster, variant], with clusters listed by stratum. An experiment is one
draw; the randomization test and the planner pass many through the same estimators.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints, listed_by, offsets, quotient
from interference_pipeline.compiled import in_threads, index, kernel, links
from interference_pipeline.design.assignment import Assignment, Scheme
from interference_pipeline.design.cells import CLUSTER_ARM, CONTROL, OUTSIDE, TREATMENT, UNIT_ARM

ENTRIES_PER_BATCH = 8_000_000
KINDS = ("n", "y", "x", "yy", "xy", "xx")


@dataclass(frozen=True)
class Sums:
    """y is the outcome less `offset`, and x the centred baseline, or 0 if there is none."""

    n: Floats
    y: Floats
    x: Floats
    yy: Floats
    xy: Floats
    xx: Floats
    arm: Ints
    stratum_sizes: Ints
    weights: Floats
    """By draw and stratum, as in `Assignment.stratum_weights`."""
    offset: float

    def by_stratum(self, values: Array) -> Floats:
        """Add up clusters: [draw, cluster, …] to [draw, stratum, …]."""
        return np.add.reduceat(values, offsets(self.stratum_sizes)[:-1], axis=1, dtype=float)

    def by_cluster(self, values: Array) -> Floats:
        """Give each cluster its stratum's value."""
        return np.repeat(values, self.stratum_sizes, axis=1)

    def cell_mean(self, values: Floats) -> Floats:
        return quotient(self.by_stratum(values), self.by_stratum(self.n))

    def only(self, arm: int) -> "Sums":
        """With the other arm's sums set to 0."""
        if (self.arm == arm).all():
            return self
        mine = np.stack([self.arm == arm] * 2, axis=2, dtype=float)
        return replace(self, **{name: getattr(self, name) * mine for name in KINDS})

    def mostly(self, arm: int) -> "Sums":
        """That arm's clusters, and of others only so many that each draw keeps as many."""
        mine = self.arm == arm
        sizes = np.maximum(1, self.by_stratum(mine).max(axis=0)).astype(np.int64)
        strata = np.repeat(np.arange(len(sizes)), self.stratum_sizes)
        is_kept = np.arange(len(strata)) - offsets(self.stratum_sizes)[strata] < sizes[strata]
        keys = (2 * strata).astype(np.min_scalar_type(2 * len(sizes))) + ~mine
        kept = np.argsort(keys, axis=1, kind="stable")[:, is_kept]
        kept += len(strata) * np.arange(len(mine))[:, None]
        fields = {name: getattr(self, name).reshape(-1, 2).take(kept, axis=0) for name in KINDS}
        return replace(self, **fields, arm=self.arm.take(kept), stratum_sizes=sizes)

    def adjusted(self, slope: Floats) -> "Sums":
        """The sums of y − slope·x, for one slope per draw."""
        if not slope.any():
            return self
        b = slope[:, None, None]
        yy = self.yy - 2 * b * self.xy + b * b * self.xx
        return replace(self, y=self.y - b * self.x, yy=yy, xy=self.xy - b * self.xx)


class _Units(NamedTuple):
    """Listed by cluster, with where each cluster's start."""

    places: Ints
    starts: Ints
    y: Floats
    x: Floats


class Reducer:
    """Reduces one outcome under any assignments of the same clusters and strata."""

    def __init__(self, cluster: Ints, stratum: Ints, y: Floats, x: Floats | None) -> None:
        self.order, clusters = np.argsort(stratum, kind="stable"), len(stratum)
        position = np.argsort(self.order)[cluster]
        self.stratum_sizes = np.bincount(stratum)
        # Centring keeps a huge mean from swallowing the digits of the sums.
        self.offset = float(y.mean())
        y, x = y - self.offset, np.zeros(len(y)) if x is None else x - x.mean()
        kinds = (None, y, x, y * y, y * x, x * x)
        self.whole = np.array([np.bincount(position, kind, clusters) for kind in kinds], float)
        places = listed_by(position, clusters)
        self.units = _Units(places, offsets(self.whole[0].astype(np.int64)), y[places], x[places])

    def __call__(self, arm: Ints, variant: Ints) -> Sums:
        """A cluster of the cluster arm has one variant for all its units."""
        arm = np.ascontiguousarray(arm[:, self.order], np.int8)
        totals = np.zeros((6, *arm.shape, 2))
        _add_up(self.units, self.whole, arm, variant, totals)
        n, y, x, yy, xy, xx = totals
        has_unit_arm, sizes = (arm == UNIT_ARM).any(), self.stratum_sizes
        counted = arm != OUTSIDE if has_unit_arm else n.sum(axis=2)
        weights = np.add.reduceat(counted, offsets(sizes)[:-1], axis=1, dtype=float)
        weights /= weights.sum(axis=1, keepdims=True)
        return Sums(n, y, x, yy, xy, xx, arm, sizes, weights, self.offset)


def sums_of(drawn: Assignment, y: Floats, x: Floats | None) -> Sums:
    return Reducer(drawn.cluster, drawn.stratum, y, x)(drawn.arm[None], drawn.variant[None])


def over_redraws(
    scheme: Scheme, statistic: Callable[[Ints, Ints], Array], draws: int, seed: int
) -> Array:
    """statistic(arms, variants) over fresh draws of the scheme, in batches that stay small."""
    streams = scheme.streams(seed, "redraws", draws)
    size = max(1, ENTRIES_PER_BATCH // (len(scheme.cluster) + 100 * len(scheme.stratum)))
    batches = [streams[at : at + size] for at in range(0, draws, size)]
    return np.concatenate(in_threads(lambda batch: statistic(*scheme.draw(batch)), batches))


@kernel
def _add_up(units: _Units, whole: Floats, arm: Ints, variant: Ints, totals: Floats) -> None:
    """Fill in the sums by kind, draw, cluster and variant. `whole` has each cluster's own."""
    # A cluster's sums so far, for those outside, the control and the treated.
    (places, starts, y, x), sums = units, np.empty(3 * 6)
    for draw in range(len(variant)):
        for cluster in range(len(starts) - 1):
            if arm[draw, cluster] == CLUSTER_ARM and starts[cluster] < starts[cluster + 1]:
                own = variant[draw, places[starts[cluster]]]
                for kind in range(6):
                    totals[kind, draw, cluster, own] = whole[kind, cluster]
            elif arm[draw, cluster] == UNIT_ARM:
                for at in range(len(sums)):
                    sums[at] = 0
                for at in links(starts, cluster):
                    row = index(6 * (variant[draw, index(places[at])] - OUTSIDE))
                    a, b = y[at], x[at]
                    sums[row] += 1.0
                    sums[row + index(1)] += a
                    sums[row + index(2)] += b
                    sums[row + index(3)] += a * a
                    sums[row + index(4)] += a * b
                    sums[row + index(5)] += b * b
                for kind in range(6):
                    totals[kind, draw, cluster, CONTROL] = sums[6 + kind]
                    totals[kind, draw, cluster, TREATMENT] = sums[12 + kind]
