"""Swapping units between clusters until all hold about the same volume."""

import numpy as np

from interference_pipeline.arrays import Floats, Ints, offsets

LENIENCY = 0.02
ROUNDS, CANDIDATES = 60, 64


def even_out(labels: Ints, volume: Floats, held: Floats, random: np.random.Generator) -> None:
    """Swap units between fuller and emptier clusters until all are within LENIENCY, if possible.

    `held` is what the objective would lose if each unit left its cluster.
    """
    starts = offsets(np.bincount(labels))
    clusters, members = len(starts) - 1, np.argsort(labels, kind="stable")
    even = volume.sum() / clusters
    excess, cost = np.bincount(labels, volume) - even, held + 0.1 * held.mean() + 1e-12

    def candidates(cluster: int) -> Ints:
        places = np.arange(starts[cluster], starts[cluster + 1])
        return places if len(places) <= CANDIDATES else random.choice(places, CANDIDATES)

    for _ in range(ROUNDS):
        order = np.argsort(-np.abs(excess), kind="stable")
        if not len(uneven := order[np.abs(excess[order]) > LENIENCY * even]):
            return
        for cluster, other in zip(uneven, random.integers(clusters, size=len(uneven)), strict=True):
            ours, theirs = candidates(cluster), candidates(other)
            moved = np.subtract.outer(volume[members[ours]], volume[members[theirs]])
            # Half the fall in the sum of the squared excesses.
            mended = moved * (excess[cluster] - excess[other] - moved)
            worth = mended / np.add.outer(cost[members[ours]], cost[members[theirs]])
            row, column = np.unravel_index(worth.argmax(), worth.shape)
            if worth[row, column] > 0:
                places = [ours[row], theirs[column]]
                labels[members[places]] = other, cluster
                members[places] = members[places[::-1]]
                excess[cluster] -= moved[row, column]
                excess[other] += moved[row, column]
