"""Raise ρ_C by simulated annealing, on groups of units and then on units, within the size bounds.

The compiled moves change `labels` and `sizes` in place. A large graph is first coarsened to groups
of close units and their strongest ties, for a quicker start.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from interference_pipeline.arrays import Array, Floats, Ints, offsets, random_stream, stream_seed
from interference_pipeline.clustering.bounds import Bounds
from interference_pipeline.clustering.multilevel import multilevel
from interference_pipeline.clustering.volumes import even_out
from interference_pipeline.compiled import (
    kernel,
    next_uniform,
    prefetch_neighbour,
    row_range,
    thread_map,
    uint,
)
from interference_pipeline.networks.objective import Objective
from interference_pipeline.progress import show_step, track

MAX_SCORE_GAP = 10.0
"""A choice so many temperatures behind the best is skipped: its chance is under 1 in 20,000."""
PROPAGATION_SWEEPS = 3
MAX_TIES = 12
"""A coarsened group keeps only so many of its strongest ties."""
BATCHES = 8


class CoolingSchedule(NamedTuple):
    """The first and the last temperature and size penalty of one annealing.

    Both are on the scale of gains, where a unit among all of its neighbours has about 2.
    """

    temperature: tuple[float, float]
    penalty: tuple[float, float]


UNIT_COOLING = CoolingSchedule(temperature=(0.06, 0.005), penalty=(0.002, 0.05))
GROUP_COOLING = CoolingSchedule(temperature=(0.1, 0.015), penalty=(0.001, 0.003))
MERGES = 3
"""How many levels of merged groups each cycle anneals."""
GROUPS_PER_CLUSTER = 8
"""Groups are kept small enough for a cluster to hold so many."""
PRICE_STEP = 0.3
"""The step size of the Lagrange multipliers, which are the clusters' prices."""
HARD_PENALTY = 1e9
VOLUME_PENALTY_RATIO = 1.5
"""The penalty on a cluster's volume, over the penalty on its size."""
USUAL_OWN_GAIN, MIN_SCALE = 0.6, 0.1
"""In a dense market units gain less than is usual, and the annealing is cooled in proportion."""


def refine(
    objective: Objective, start: Ints, bounds: Bounds, seed: int, *, cycles: int, sweeps: int
) -> Ints:
    """Improve the clusters in `start`, and bring their sizes within the bounds.

    The result is never worse than `start` with its sizes brought within the bounds.
    """
    annealer = _Annealer(bounds, seed, sweeps)
    labels, best = start.copy(), annealer.enforce_bounds(objective, start)
    for _ in track(range(cycles), "Refining"):
        annealer.move_groups(objective, labels, MERGES)
        annealer.anneal(objective, labels, UNIT_COOLING, sweeps)
        candidates = best, annealer.enforce_bounds(objective, labels)
        best = max(candidates, key=lambda candidate: _own_gains(objective, candidate).sum())
    return best


def refine_once(objective: Objective, bounds: Bounds, seed: int, *, sweeps: int) -> Ints:
    """Cluster a graph too large for cycles: partition groups of groups, and anneal going down."""
    annealer, max_mass = _Annealer(bounds, seed, sweeps), _max_group_mass(bounds)
    groups, group_of_unit = _coarsen(objective, max_mass)
    supergroups, supergroup = _coarsen(groups, max_mass)
    labels = multilevel(supergroups, bounds, seed)[supergroup]
    show_step("Refining")
    annealer.anneal(groups, labels, GROUP_COOLING, 2 * sweeps)
    labels = labels[group_of_unit]
    annealer.anneal(objective, labels, UNIT_COOLING, sweeps)
    return annealer.enforce_bounds(objective, labels)


def _max_group_mass(bounds: Bounds) -> int:
    return max(2, bounds.largest // GROUPS_PER_CLUSTER)


class _Annealer:
    """The random streams and the clusters' prices, which last through one refinement."""

    def __init__(self, bounds: Bounds, seed: int, sweeps: int) -> None:
        self.bounds, self.sweeps = bounds, sweeps
        self.random = random_stream(seed, "merging")
        self.state = np.array([stream_seed(seed, "annealing")], dtype=np.uint64)
        self.prices, self.volume_prices = np.zeros((2, bounds.clusters))

    def move_groups(self, objective: Objective, labels: Ints, merges: int) -> None:
        """Anneal merged groups of nodes, `merges` times over.

        Close friends hold each other in place, so some moves pay only when made together.
        """
        order = self.random.permutation(len(labels))
        max_mass = _max_group_mass(self.bounds)
        leaders, group = np.unique(
            _match_neighbours(objective, labels, order, max_mass), return_inverse=True
        )
        groups, group_labels = objective.coarsened(group.astype(np.int32)), labels[leaders]
        if merges > 1:
            self.move_groups(groups, group_labels, merges - 1)
        self.anneal(groups, group_labels, GROUP_COOLING, self.sweeps // 2)
        labels[:] = group_labels[group]

    def anneal(
        self, objective: Objective, labels: Ints, cooling: CoolingSchedule, sweeps: int
    ) -> None:
        """Sweep the nodes at falling temperatures.

        An augmented Lagrangian holds the sizes: a cluster that stays too full gets dearer.
        """
        bounds = self.bounds
        sizes = np.bincount(labels, objective.mass, bounds.clusters).astype(np.int64)
        scale = 1.0
        if len(objective.volume):
            own_gain = _own_gains(objective, labels).sum() / objective.mass.sum()
            scale = np.clip(own_gain / USUAL_OWN_GAIN, MIN_SCALE, 1)
        temperatures, penalties = (scale * np.geomspace(*ends, sweeps) for ends in cooling)
        sweep = partial(_sweep, objective, labels, sizes, bounds, self.state)
        for temperature, penalty in zip(temperatures, penalties, strict=True):
            shift = self.prices / penalty
            stiffness = VOLUME_PENALTY_RATIO * penalty
            excess = self._excess(objective, labels) + self.volume_prices / stiffness
            sweep(shift, temperature, penalty, excess, stiffness)
            self.volume_prices += PRICE_STEP * (stiffness * excess - self.volume_prices)
            allowed_sizes = np.clip(sizes + shift, bounds.smallest, bounds.largest)
            self.prices += PRICE_STEP * penalty * (sizes - allowed_sizes)

    def enforce_bounds(self, objective: Objective, labels: Ints) -> Ints:
        """A copy of the labels within the bounds: the loosest units move, then all improve."""
        bounds, labels = self.bounds, labels.copy()
        sizes = np.bincount(labels, minlength=bounds.clusters)
        loosest = np.argsort(_own_gains(objective, labels).astype(np.float32), kind="stable")
        _rebalance(objective, labels, sizes, loosest, bounds.largest)
        _rebalance(objective, labels, sizes, loosest, bounds.smallest)
        if len(objective.volume):
            even_out(labels, objective.volume, _own_gains(objective, labels), self.random)
            return labels
        sweep = partial(_sweep, objective, labels, sizes, bounds, self.state)
        no_shift, no_excess = np.zeros((2, bounds.clusters))
        for temperature in (1e-3, 1e-6):
            sweep(no_shift, temperature, HARD_PENALTY, no_excess, 0.0)
        return labels

    def _excess(self, objective: Objective, labels: Ints) -> Floats:
        """Each cluster's volume less the mean volume, or zeros if there are no volumes."""
        if not len(volumes := objective.volume_by(labels, self.bounds.clusters)):
            return np.zeros(self.bounds.clusters)
        return np.asarray(volumes - volumes.mean())


@kernel
def _sweep(
    objective: Objective,
    labels: Ints,
    sizes: Ints,
    bounds: Bounds,
    state: Array,
    shift: Floats,
    temperature: float,
    penalty: float,
    excess: Floats,
    stiffness: float,
) -> None:
    """One Gibbs sweep: each node picks its cluster, a neighbour's or any, with odds exp(score / T).

    The score is the gain there, less `penalty` × the growth in the squared distance of the
    cluster's shifted size from the bounds. In a market it is also less `stiffness` × the growth in
    the square of the cluster's `excess` of volume, which changes in place too.
    """
    starts, neighbours, gains, mass, volume = objective
    tally = np.zeros(bounds.clusters, np.float32)
    options, odds = np.empty(bounds.clusters + 1, np.int32), np.empty(bounds.clusters + 1)
    for node in range(len(mass)):
        home, anywhere = labels[node], int(next_uniform(state, 0) * bounds.clusters)
        sizes[home] -= mass[node]
        load = volume[node] if len(volume) else 0.0
        excess[home] -= load
        options[0], options[1], tally[home], tally[anywhere] = home, anywhere, 1e-30, 1e-30
        count = 1 + (anywhere != home)
        for link in row_range(starts, node):
            prefetch_neighbour(labels, neighbours, link)
            cluster = uint(labels[uint(neighbours[link])])
            options[uint(count)] = cluster
            count += tally[cluster] == 0
            tally[cluster] += gains[link] + np.float32(1e-30)
        top = -np.inf
        for slot in range(uint(count)):
            cluster = uint(options[slot])
            size = sizes[cluster] + shift[cluster]
            before = max(size - bounds.largest, bounds.smallest - size, 0.0)
            size += mass[node]
            after = max(size - bounds.largest, bounds.smallest - size, 0.0)
            odds[slot] = tally[cluster] - penalty * (after * after - before * before)
            odds[slot] -= stiffness * load * (2 * excess[cluster] + load)
            tally[cluster] = 0
            top = max(top, odds[slot])
        total, contenders = 0.0, 0
        for slot in range(uint(count)):
            if top - odds[slot] <= MAX_SCORE_GAP * temperature:
                total += 1.0 if odds[slot] == top else np.exp((odds[slot] - top) / temperature)
                options[contenders], odds[contenders] = options[slot], total
                contenders += 1
        slot, threshold = 0, next_uniform(state, 0) * total
        while slot < contenders - 1 and odds[slot] < threshold:
            slot += 1
        labels[node] = options[slot]
        sizes[options[slot]] += mass[node]
        excess[options[slot]] += load


@kernel
def _own_gains(objective: Objective, labels: Ints) -> Floats:
    """What each node gains in its own cluster."""
    starts, neighbours, gains, mass, _ = objective
    own_gain = np.zeros(len(mass))
    for node in range(len(mass)):
        cluster, total = labels[node], 0.0
        for link in row_range(starts, node):
            prefetch_neighbour(labels, neighbours, link)
            total += gains[link] * (labels[uint(neighbours[link])] == cluster)
        own_gain[node] = total
    return own_gain


@kernel
def _rebalance(objective: Objective, labels: Ints, sizes: Ints, order: Ints, limit: int) -> None:
    """Move units, in this order, from clusters above the limit to clusters below it.

    Afterwards no cluster is above the limit, or none is below it.
    """
    starts, neighbours, gains, _, _ = objective
    tally, short_cluster = np.zeros(len(sizes)), 0
    for unit in order:
        while short_cluster < len(sizes) and sizes[short_cluster] >= limit:
            short_cluster += 1
        if short_cluster == len(sizes):
            return
        if sizes[labels[unit]] <= limit:
            continue
        best = short_cluster
        for link in row_range(starts, unit):
            cluster = labels[neighbours[link]]
            tally[cluster] += gains[link]
            if sizes[cluster] < limit and tally[cluster] > tally[best]:
                best = cluster
        for link in row_range(starts, unit):
            tally[labels[neighbours[link]]] = 0
        sizes[labels[unit]] -= 1
        sizes[best] += 1
        labels[unit] = best


@kernel
def _match_neighbours(objective: Objective, labels: Ints, order: Ints, max_mass: int) -> Ints:
    """Group each node with its closest neighbour in the same cluster, up to a group's mass."""
    starts, neighbours, gains, mass, _ = objective
    group, load = np.arange(len(mass)), mass.copy()
    for node in order:
        if load[node] != mass[node]:
            continue
        best, closest = node, 0.0
        for link in row_range(starts, node):
            other = group[neighbours[link]]
            closeness = gains[link] / load[other]
            fits = labels[other] == labels[node] and load[other] + mass[node] <= max_mass
            if fits and closeness > closest:
                best, closest = other, closeness
        load[node] -= mass[node]
        load[best] += mass[node]
        group[node] = best
    return group


def _coarsen(objective: Objective, max_mass: int) -> tuple[Objective, Ints]:
    """Merge close nodes into groups of at most `max_mass` units, by label propagation.

    Returns the objective with a node for each group, and each old node's group.
    """
    group, load = np.arange(len(objective.mass), dtype=np.int32), objective.mass.copy()
    for _ in range(PROPAGATION_SWEEPS):
        _propagate_labels(objective, group, load, max_mass)
    group = (np.cumsum(load > 0, dtype=np.int32) - 1)[group]
    mass = load[load > 0]
    members, starts = np.argsort(group, kind="stable"), offsets(np.bincount(group))
    others = np.zeros((len(mass), MAX_TIES), dtype=np.int32)
    gains = np.zeros((len(mass), MAX_TIES), dtype=np.float32)
    find_ties = partial(_find_strongest_ties, objective, group, members, starts, others, gains)
    thread_map(find_ties, np.array_split(np.arange(len(mass)), BATCHES))
    has_tie = gains > 0
    pairs = np.nonzero(has_tie)[0], others[has_tie]
    ties = scipy.sparse.csr_array((gains[has_tie], pairs), (len(mass),) * 2)
    both_ways = ties.maximum(ties.T).tocsr()
    return Objective.from_matrix(both_ways, mass, objective.volume_by(group)), group


@kernel
def _propagate_labels(objective: Objective, group: Ints, load: Ints, max_mass: int) -> None:
    """Move each node to the group that it gains most in, among those with room for it."""
    starts, neighbours, gains, mass, _ = objective
    tally, candidates = np.zeros(len(mass), np.float32), np.empty(len(mass), np.int32)
    for node in range(len(mass)):
        count = 0
        for link in row_range(starts, node):
            prefetch_neighbour(group, neighbours, link)
            candidates[uint(count)] = group[uint(neighbours[link])]
            count += 1
        for at in range(count):
            tally[uint(candidates[at])] += gains[starts[node] + at]
        best, best_gain = group[node], tally[group[node]]
        load[best] -= mass[node]
        for at in range(count):
            other = candidates[at]
            if tally[other] > best_gain and load[other] + mass[node] <= max_mass:
                best, best_gain = other, tally[other]
            tally[other] = 0
        group[node] = best
        load[best] += mass[node]


@kernel
def _find_strongest_ties(
    objective: Objective,
    group: Ints,
    members: Ints,
    member_starts: Ints,
    others: Ints,
    strongest: Floats,
    groups: Ints,
) -> None:
    """Fill in these groups' rows of `others` and `strongest`, the largest gain first."""
    starts, neighbours, gains, _, _ = objective
    tally, candidates = np.zeros(len(others), np.float32), np.empty(len(others) + 1, np.int32)
    last = others.shape[1] - 1
    for row in groups:
        count = 0
        for at in range(member_starts[row], member_starts[row + 1]):
            for link in row_range(starts, members[at]):
                candidates[uint(count)] = other = uint(group[uint(neighbours[link])])
                count += tally[other] == 0
                tally[other] += gains[link] + np.float32(1e-30)
        tally[row] = 0
        for at in range(count):
            gain, slot = tally[candidates[at]], last
            tally[candidates[at]] = 0
            if gain > strongest[row, last]:
                while slot and gain > strongest[row, slot - 1]:
                    strongest[row, slot] = strongest[row, slot - 1]
                    others[row, slot] = others[row, slot - 1]
                    slot -= 1
                strongest[row, slot], others[row, slot] = gain, candidates[at]
