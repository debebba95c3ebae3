"""Raise ρ_C by annealing, on merged groups of units and then on units, and enforce the bounds."""

from functools import partial
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Floats, Ints, stream, stream_seed
from interference_pipeline.clustering import moves
from interference_pipeline.clustering.bounds import Bounds
from interference_pipeline.clustering.coarsening import coarsened
from interference_pipeline.clustering.multilevel import multilevel
from interference_pipeline.clustering.objective import Objective
from interference_pipeline.clustering.volumes import even_out
from interference_pipeline.progress import announce, track


class Cooling(NamedTuple):
    """First and last values, on the scale of gains: a unit among all its neighbours has about 2."""

    temperature: tuple[float, float]
    penalty: tuple[float, float]


UNITS = Cooling(temperature=(0.06, 0.005), penalty=(0.002, 0.05))
GROUPS = Cooling(temperature=(0.1, 0.015), penalty=(0.001, 0.003))
MERGES = 3
GROUPS_PER_CLUSTER = 8
PRICE_STEP = 0.3
FORBIDDEN = 1e9
STIFFNESS = 1.5
"""The penalty on volume, over that on size."""
USUAL_ATTACHMENT, COOLEST = 0.6, 0.1
"""In a dense market no cluster holds its units that well, and the annealing is as much cooler."""


def refine(
    objective: Objective, start: Ints, bounds: Bounds, seed: int, *, cycles: int, sweeps: int
) -> Ints:
    """Labels within the bounds, never worse than the start once that is brought within them."""
    annealer = _Annealer(bounds, seed, sweeps)
    labels, best = start.copy(), annealer.settled(objective, start)
    for _ in track(range(cycles), "Refining"):
        annealer.move_groups(objective, labels, MERGES)
        annealer.anneal(objective, labels, UNITS, sweeps)
        candidates = best, annealer.settled(objective, labels)
        best = max(candidates, key=lambda found: moves.attachment(objective, found).sum())
    return best


def refine_once(objective: Objective, bounds: Bounds, seed: int, *, sweeps: int) -> Ints:
    """For a graph too large for cycles: start on groups of groups, and anneal on the way down."""
    annealer, heaviest = _Annealer(bounds, seed, sweeps), _heaviest_group(bounds)
    groups, group_of_unit = coarsened(objective, heaviest)
    larger, larger_of_group = coarsened(groups, heaviest)
    labels = multilevel(larger, bounds, seed)[larger_of_group]
    announce("Refining")
    annealer.anneal(groups, labels, GROUPS, 2 * sweeps)
    labels = labels[group_of_unit]
    annealer.anneal(objective, labels, UNITS, sweeps)
    return annealer.settled(objective, labels)


def _heaviest_group(bounds: Bounds) -> int:
    return max(2, bounds.largest // GROUPS_PER_CLUSTER)


class _Annealer:
    def __init__(self, bounds: Bounds, seed: int, sweeps: int) -> None:
        self.bounds, self.sweeps = bounds, sweeps
        self.random = stream(seed, "merging")
        self.state = np.array([stream_seed(seed, "annealing")], dtype=np.uint64)
        self.prices, self.volume_prices = np.zeros((2, bounds.clusters))

    def move_groups(self, objective: Objective, labels: Ints, merges: int) -> None:
        """Close friends hold each other in place, so some moves pay only when made together."""
        order = self.random.permutation(len(labels))
        heaviest = _heaviest_group(self.bounds)
        leaders, group = np.unique(
            moves.pair_up(objective, labels, order, heaviest), return_inverse=True
        )
        merged, merged_labels = objective.merged(group.astype(np.int32)), labels[leaders]
        if merges > 1:
            self.move_groups(merged, merged_labels, merges - 1)
        self.anneal(merged, merged_labels, GROUPS, self.sweeps // 2)
        labels[:] = merged_labels[group]

    def anneal(self, objective: Objective, labels: Ints, cooling: Cooling, sweeps: int) -> None:
        """Sizes are held by an augmented Lagrangian: a cluster that stays too full gets dearer."""
        bounds = self.bounds
        sizes = np.bincount(labels, objective.mass, bounds.clusters).astype(np.int64)
        scale = 1.0
        if len(objective.volume):
            held = moves.attachment(objective, labels).sum() / objective.mass.sum()
            scale = np.clip(held / USUAL_ATTACHMENT, COOLEST, 1)
        temperatures, penalties = (scale * np.geomspace(*ends, sweeps) for ends in cooling)
        sweep = partial(moves.sweep, objective, labels, sizes, bounds, self.state)
        for temperature, penalty in zip(temperatures, penalties, strict=True):
            shift = self.prices / penalty
            stiffness = STIFFNESS * penalty
            excess = self._excess(objective, labels) + self.volume_prices / stiffness
            sweep(shift, temperature, penalty, excess, stiffness)
            self.volume_prices += PRICE_STEP * (stiffness * excess - self.volume_prices)
            allowed = np.clip(sizes + shift, bounds.smallest, bounds.largest)
            self.prices += PRICE_STEP * penalty * (sizes - allowed)

    def settled(self, objective: Objective, labels: Ints) -> Ints:
        """A copy within both bounds: the loosest units move, then all improve within them."""
        bounds, labels = self.bounds, labels.copy()
        sizes = np.bincount(labels, minlength=bounds.clusters)
        loosest = np.argsort(moves.attachment(objective, labels).astype(np.float32), kind="stable")
        moves.level(objective, labels, sizes, loosest, bounds.largest)
        moves.level(objective, labels, sizes, loosest, bounds.smallest)
        if len(objective.volume):
            even_out(labels, objective.volume, moves.attachment(objective, labels), self.random)
            return labels
        sweep = partial(moves.sweep, objective, labels, sizes, bounds, self.state)
        no_shift, no_excess = np.zeros((2, bounds.clusters))
        for temperature in (1e-3, 1e-6):
            sweep(no_shift, temperature, FORBIDDEN, no_excess, 0.0)
        return labels

    def _excess(self, objective: Objective, labels: Ints) -> Floats:
        """Of each cluster's volume over the mean."""
        if not len(volumes := objective.volume_by(labels, self.bounds.clusters)):
            return np.zeros(self.bounds.clusters)
        return np.asarray(volumes - volumes.mean())
