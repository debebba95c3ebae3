"""Restreaming linear deterministic greedy (Nishimura and Ugander, 2013), in parallel.

Each pass empties the clusters and streams the units back in, each to the cluster with the most
neighbours × room left. A pass has a few rounds. In a round the shards rank their units' clusters
against the shared labels, which is all the edge work; then the units draw on each cluster's
shared capacity in stream order. So neither threads nor machines can change the result.
"""

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints, quotient, stream
from interference_pipeline.clustering.bounds import Bounds
from interference_pipeline.compiled import kernel
from interference_pipeline.graph.adjacency import Graph, Shard
from interference_pipeline.progress import track

PASSES = 30
ROUNDS = 4
CHOICES = 4
JITTER = 3


def reldg(graph: Graph, bounds: Bounds, seed: int) -> Ints:
    random = stream(seed, "reldg")
    # Narrow labels keep more of them in the processor's cache.
    label_type = np.uint16 if bounds.clusters <= 2**16 else np.int32
    labels = (random.permutation(graph.units) % bounds.clusters).astype(label_type)
    pull = graph.strength.astype(np.float32)
    spread = quotient(1.0, np.sqrt(graph.strength)).astype(np.float32)
    for _ in track(range(PASSES), "Restreaming"):
        rank = _stream_rank(pull * spread, random)
        sizes = np.zeros(bounds.clusters, dtype=np.int64)
        for turn in range(ROUNDS):
            due = rank // (2**16 // ROUNDS) == turn
            ranked = graph.map_shards(_rank_task, labels, due, bounds.clusters)
            choices, scores = (np.concatenate(part) for part in zip(*ranked, strict=True))
            units = np.flatnonzero(due)
            order = np.argsort(rank[units], kind="stable")
            placed, kept = _place(choices, scores, order, sizes, bounds, graph.units)
            labels[units], pull[units] = placed, kept
    return labels.astype(np.int32)


def _stream_rank(decided: Floats, random: np.random.Generator) -> Array:
    """Each unit's place in the stream, in 65,536 steps: the most decided go first.

    The idea is Awadelkarim and Ugander's (KDD 2020). Here a unit is as decided as its neighbours
    in its own cluster over the root of all its neighbours, which keeps hubs from always leading.
    The jitter parts two neighbours who would share every round and swap clusters for ever.
    """
    key = decided * (1 + JITTER * random.random(len(decided), dtype=np.float32))
    # Positive floats sort as their bits do, and 16 bits are few enough to count.
    coarse = (key.view(np.uint32) >> 15).astype(np.uint16)
    ahead = len(key) - np.cumsum(np.bincount(coarse, minlength=2**16))
    rank: Array = (ahead * 2**16 // len(key)).astype(np.uint16)[coarse]
    return rank


def _rank_task(shard: Shard, labels: Ints, due: Bools, clusters: int) -> tuple[Ints, Floats]:
    rows = np.flatnonzero(due[shard.span])
    choices = np.zeros((len(rows), CHOICES), dtype=labels.dtype)
    scores = np.zeros((len(rows), CHOICES), dtype=np.float32)
    _rank(shard, labels, rows, np.zeros(clusters, dtype=np.float32), choices, scores)
    return choices, scores


@kernel
def _rank(
    shard: Shard, labels: Ints, rows: Ints, tally: Floats, choices: Ints, scores: Floats
) -> None:
    """Fill in the clusters that hold most of each row's neighbours, best first."""
    _, starts, neighbours, weights = shard
    last = choices.shape[1] - 1
    for at, row in enumerate(rows):
        for link in range(starts[row], starts[row + 1]):
            tally[labels[neighbours[link]]] += weights[link] if len(weights) else 1.0
        for link in range(starts[row], starts[row + 1]):
            cluster = labels[neighbours[link]]
            score = tally[cluster]
            tally[cluster] = 0
            if score > scores[at, last]:
                slot = last
                while slot and score > scores[at, slot - 1]:
                    scores[at, slot] = scores[at, slot - 1]
                    choices[at, slot] = choices[at, slot - 1]
                    slot -= 1
                scores[at, slot], choices[at, slot] = score, cluster


@kernel
def _place(
    choices: Ints, scores: Floats, order: Ints, sizes: Ints, bounds: Bounds, units: int
) -> tuple[Ints, Floats]:
    """Each unit's cluster, and the weight of its neighbours there."""
    placed, pull = np.empty(len(order), choices.dtype), np.zeros(len(order), np.float32)
    # Only so many units can go to clusters that have their minimum, or another would fall short.
    spare, emptiest, level = units - bounds.clusters * bounds.smallest, 0, units
    for size in sizes:
        spare -= max(0, size - bounds.smallest)
        level = min(level, size)
    for at in order:
        capacity = bounds.largest if spare else bounds.smallest
        best, most = -1, 0.0
        for slot in range(choices.shape[1]):
            cluster = choices[at, slot]
            value = scores[at, slot] * (bounds.largest - sizes[cluster])
            if value > most and sizes[cluster] < capacity:
                best, most, pull[at] = cluster, value, scores[at, slot]
        while best < 0:
            if sizes[emptiest] <= level:
                best = emptiest
            emptiest = (emptiest + 1) % bounds.clusters
            level += emptiest == 0 and best < 0
        spare -= sizes[best] >= bounds.smallest
        sizes[best] += 1
        placed[at] = best
    return placed, pull
