"""reLDG one unit at a time, as first published: the yardstick for the parallel form."""

import numba
import numpy as np


def sequential_reldg(graph, bounds, seed, decided_first=False):
    random = np.random.default_rng(seed)
    labels = random.permutation(graph.units) % bounds.clusters
    pull = graph.degree.astype(float)
    order = random.permutation(graph.units)
    for _ in range(30):
        if decided_first:
            decided = pull / np.sqrt(np.maximum(1, graph.degree))
            order = order[np.argsort(-decided[order], kind="stable")]
        _restream(graph.whole.starts, graph.whole.neighbours, labels, pull, order, *bounds)
    return labels


@numba.njit
def _restream(starts, neighbours, labels, pull, order, clusters, smallest, largest):
    sizes = np.zeros(clusters, np.int64)
    spare = len(labels) - clusters * smallest
    for unit in order:
        tally = np.bincount(labels[neighbours[starts[unit] : starts[unit + 1]]], minlength=clusters)
        value = (tally + 1e-9) * (largest - sizes) * (sizes < (largest if spare else smallest))
        best = value.argmax()
        spare -= sizes[best] >= smallest
        sizes[best] += 1
        labels[unit], pull[unit] = best, tally[best]
