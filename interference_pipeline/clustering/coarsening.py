"""A large graph shrunk to groups of close units and their strongest ties, for a quicker start."""

import numpy as np
import scipy

from interference_pipeline.arrays import Floats, Ints, offsets
from interference_pipeline.clustering.objective import Objective
from interference_pipeline.compiled import kernel, prefetch_neighbour, row_range, thread_map, uint

SWEEPS = 3
MAX_TIES = 12
BATCHES = 8


def coarsen(objective: Objective, max_mass: int) -> tuple[Objective, Ints]:
    """Merge close nodes into groups of at most `max_mass` units, by label propagation.

    Returns the objective with a node for each group, and each old node's group.
    """
    group, load = np.arange(len(objective.mass), dtype=np.int32), objective.mass.copy()
    for _ in range(SWEEPS):
        _propagate_labels(objective, group, load, max_mass)
    group = (np.cumsum(load > 0, dtype=np.int32) - 1)[group]
    mass = load[load > 0]
    members, starts = np.argsort(group, kind="stable"), offsets(np.bincount(group))
    others = np.zeros((len(mass), MAX_TIES), dtype=np.int32)
    gains = np.zeros((len(mass), MAX_TIES), dtype=np.float32)
    thread_map(
        lambda groups: _find_strongest_ties(
            objective, group, members, starts, groups, others, gains
        ),
        np.array_split(np.arange(len(mass)), BATCHES),
    )
    tied = gains > 0
    pairs = np.nonzero(tied)[0], others[tied]
    ties = scipy.sparse.csr_array((gains[tied], pairs), (len(mass),) * 2)
    both_ways = ties.maximum(ties.T).tocsr()
    return Objective.from_matrix(both_ways, mass, objective.volume_by(group)), group


@kernel
def _propagate_labels(objective: Objective, group: Ints, load: Ints, max_mass: int) -> None:
    """Move each node to the group that it gains most in, among those with room for it."""
    starts, neighbours, gains, mass, _ = objective
    tally, seen = np.zeros(len(mass), np.float32), np.empty(len(mass), np.int32)
    for node in range(len(mass)):
        count = 0
        for link in row_range(starts, node):
            prefetch_neighbour(group, neighbours, link)
            seen[uint(count)] = group[uint(neighbours[link])]
            count += 1
        for at in range(count):
            tally[uint(seen[at])] += gains[starts[node] + at]
        best, most = group[node], tally[group[node]]
        load[best] -= mass[node]
        for at in range(count):
            other = seen[at]
            if tally[other] > most and load[other] + mass[node] <= max_mass:
                best, most = other, tally[other]
            tally[other] = 0
        group[node] = best
        load[best] += mass[node]


@kernel
def _find_strongest_ties(
    objective: Objective,
    group: Ints,
    members: Ints,
    member_starts: Ints,
    groups: Ints,
    others: Ints,
    strongest: Floats,
) -> None:
    """Fill in these groups' rows of `others` and `strongest`, the largest gain first."""
    starts, neighbours, gains, _, _ = objective
    tally, seen = np.zeros(len(others), np.float32), np.empty(len(others) + 1, np.int32)
    last = others.shape[1] - 1
    for own in groups:
        count = 0
        for at in range(member_starts[own], member_starts[own + 1]):
            for link in row_range(starts, members[at]):
                seen[uint(count)] = other = uint(group[uint(neighbours[link])])
                count += tally[other] == 0
                tally[other] += gains[link] + np.float32(1e-30)
        tally[own] = 0
        for at in range(count):
            gain, slot = tally[seen[at]], last
            tally[seen[at]] = 0
            if gain > strongest[own, last]:
                while slot and gain > strongest[own, slot - 1]:
                    strongest[own, slot] = strongest[own, slot - 1]
                    others[own, slot] = others[own, slot - 1]
                    slot -= 1
                strongest[own, slot], others[own, slot] = gain, seen[at]
