"""Outcomes reduced to a few sums per cluster and variant, which is all the Δ′ test needs.

Arrays are indexed [draw, cluster, variant], with clusters listed by stratum. An experiment is one
draw; the randomization test and the planner pass many through the same estimators.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints, offsets, quotient
from interference_pipeline.compiled import in_threads, index, kernel
from interference_pipeline.design.assignment import Assignment, Scheme
from interference_pipeline.design.cells import OUTSIDE, UNIT_ARM

ENTRIES_PER_BATCH = 4_000_000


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
    stratum_starts: Ints
    offset: float

    def by_stratum(self, values: Array) -> Floats:
        """Add up clusters: [draw, cluster, …] to [draw, stratum, …]."""
        return np.add.reduceat(values, self.stratum_starts, axis=1, dtype=float)

    def by_cluster(self, values: Array) -> Floats:
        """Give each cluster its stratum's value."""
        return np.repeat(values, self.stratum_sizes, axis=1)

    def cell_mean(self, values: Floats) -> Floats:
        return quotient(self.by_stratum(values), self.by_stratum(self.n))

    @cached_property
    def weights(self) -> Floats:
        """By draw and stratum, as in `Assignment.stratum_weights`."""
        has_unit_arm = (self.arm == UNIT_ARM).any()
        sizes = self.by_stratum(self.arm != OUTSIDE if has_unit_arm else self.n.sum(axis=2))
        return np.asarray(sizes / sizes.sum(axis=1, keepdims=True))

    def only(self, arm: int) -> "Sums":
        """With the other arm's sums set to 0."""
        mine = np.stack([self.arm == arm] * 2, axis=2, dtype=float)
        fields = ("n", "y", "x", "yy", "xy", "xx")
        return replace(self, **{name: getattr(self, name) * mine for name in fields})

    def adjusted(self, slope: Floats) -> "Sums":
        """The sums of y − slope·x, for one slope per draw."""
        if not slope.any():
            return self
        b = slope[:, None, None]
        yy = self.yy - 2 * b * self.xy + b * b * self.xx
        return replace(self, y=self.y - b * self.x, yy=yy, xy=self.xy - b * self.xx)


class Reducer:
    """Reduces one outcome under any assignments of the same clusters and strata."""

    def __init__(self, cluster: Ints, stratum: Ints, y: Floats, x: Floats | None) -> None:
        self.order = np.argsort(stratum, kind="stable")
        self.position = np.argsort(self.order).astype(np.int32)[cluster]
        self.stratum_sizes = np.bincount(stratum)
        # Centring keeps a huge mean from swallowing the digits of the sums.
        self.offset = float(y.mean())
        self.y = y - self.offset
        self.x = np.zeros(len(y)) if x is None else x - x.mean()

    def __call__(self, arm: Ints, variant: Ints) -> Sums:
        totals = np.zeros((len(arm), len(self.order), 2, 6))
        _add_up(self.position, variant, self.y, self.x, totals.reshape(len(arm), -1, 6))
        n, y, x, yy, xy, xx = np.ascontiguousarray(np.moveaxis(totals, -1, 0))
        strata = self.stratum_sizes, offsets(self.stratum_sizes)[:-1]
        return Sums(n, y, x, yy, xy, xx, arm[:, self.order], *strata, self.offset)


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
def _add_up(position: Ints, variant: Ints, y: Floats, x: Floats, totals: Floats) -> None:
    for draw in range(len(variant)):
        for unit in range(len(y)):
            if variant[draw, unit] != OUTSIDE:
                cell = index(2 * position[unit] + variant[draw, unit])
                a, b = y[unit], x[unit]
                for slot, value in enumerate((1.0, a, b, a * a, a * b, b * b)):
                    totals[draw, cell, slot] += value
