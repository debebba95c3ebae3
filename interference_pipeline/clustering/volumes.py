"""Clusters of a market hold about the same volume, as far as its best-sellers allow."""

import numpy as np

from interference_pipeline.arrays import Floats, Ints, offsets

LENIENCY = 0.02
UNEVEN = 1.5
ROUNDS, CANDIDATES = 60, 64


def volumes_to_balance(volume: Floats, clusters: int) -> Floats:
    """With a mean of 1. A unit too large for a cluster counts for what just fills one.

    It then gets the smallest units for company, and the other clusters stay even.
    """
    company = max(0, len(volume) // clusters - 1) * float(np.quantile(volume, 0.25))
    capped = volume
    for _ in range(ROUNDS):
        even = capped.sum() / clusters
        capped = np.minimum(volume, max(even - company, even / 2))
    return np.asarray(capped / capped.mean())


def uneven_volumes(volume: Floats, cluster: Ints) -> list[str]:
    """A warning, if one cluster could carry much of the variance."""
    volumes = np.bincount(cluster, volume)
    if (largest := volumes.max() / volumes.mean()) < UNEVEN:
        return []
    cure = "Clusters that balance volume would do better."
    if volume.max() > volumes.max() / 2:
        cure = (
            f"One unit alone has {volume.max() / volume.sum():.1%} of all the volume. Fewer, "
            "larger clusters would even that out."
        )
    return [
        f"The largest cluster has {largest:.1f} times the mean volume, which costs power. {cure}"
    ]


def even_out(labels: Ints, volume: Floats, held: Floats, random: np.random.Generator) -> None:
    """Swap units between fuller and emptier clusters until all are within LENIENCY, if it can.

    `held` is what each unit would lose by leaving its cluster.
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
