"""Swapping units between clusters until all hold about the same volume."""

import numpy as np

from interference_pipeline.arrays import Floats, Ints, offsets

LENIENCY = 0.02
ROUNDS, CANDIDATES = 60, 64
"""The most rounds of swaps, and the most units of each cluster that a swap considers."""


def even_out(labels: Ints, volume: Floats, own_gain: Floats, random: np.random.Generator) -> None:
    """Swap units between fuller and emptier clusters until all are within LENIENCY, if possible.

    `own_gain` is what the objective would lose if each unit left its cluster.
    """
    starts = offsets(np.bincount(labels))
    clusters, members = len(starts) - 1, np.argsort(labels, kind="stable")
    even_share = volume.sum() / clusters
    excess = np.bincount(labels, volume) - even_share
    cost = own_gain + 0.1 * own_gain.mean() + 1e-12

    def candidates(cluster: int) -> Ints:
        places = np.arange(starts[cluster], starts[cluster + 1])
        return places if len(places) <= CANDIDATES else random.choice(places, CANDIDATES)

    for _ in range(ROUNDS):
        order = np.argsort(-np.abs(excess), kind="stable")
        if not len(outliers := order[np.abs(excess[order]) > LENIENCY * even_share]):
            return
        partners = random.integers(clusters, size=len(outliers))
        for cluster, other in zip(outliers, partners, strict=True):
            here, there = candidates(cluster), candidates(other)
            transfer = np.subtract.outer(volume[members[here]], volume[members[there]])
            # Half the fall in the sum of the squared excesses.
            gain = transfer * (excess[cluster] - excess[other] - transfer)
            worth = gain / np.add.outer(cost[members[here]], cost[members[there]])
            row, column = np.unravel_index(worth.argmax(), worth.shape)
            if worth[row, column] > 0:
                places = [here[row], there[column]]
                labels[members[places]] = other, cluster
                members[places] = members[places[::-1]]
                excess[cluster] -= transfer[row, column]
                excess[other] += transfer[row, column]
