"""Restreaming linear deterministic greedy (Nishimura and Ugander, 2013), in parallel.

Each pass empties the clusters and streams the units back in, each to the cluster with the most
neighbours × room left. A pass has a few rounds. In a round the shards rank their units' clusters
against the shared labels, which is all the edge work; then the units draw on each cluster's
shared capacity in stream order. So neither threads nor machines can change the result.
"""

from functools import partial

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints, random_stream, safe_divide
from interference_pipeline.clustering.bounds import Bounds
from interference_pipeline.compiled import kernel, prefetch, row_range, subkernel, thread_map, uint
from interference_pipeline.networks.adjacency import Shard
from interference_pipeline.networks.graph import Graph
from interference_pipeline.progress import track

PASSES = 30
ROUNDS = 4
CHOICES = 4
"""The clusters that are ranked for each unit. `_rank_clusters` has a variable for each."""
JITTER = 3
"""A unit's certainty is multiplied by a random factor from 1 to 1 + JITTER."""
STEPS = 256
"""The number of distinct places in the stream, which fits in a byte."""
ROWS_AHEAD = 8
"""How far ahead a kernel prefetches."""
LAST_PLACE = 2**32 - 1


def reldg(graph: Graph, bounds: Bounds, seed: int) -> Ints:
    """Each unit's cluster after `PASSES` passes, with sizes within the bounds."""
    random = random_stream(seed, "reldg")
    # Narrow labels keep more of them in the processor's cache.
    label_type = np.uint16 if bounds.clusters <= 2**16 else np.int32
    labels: Ints = (random.permutation(graph.units) % bounds.clusters).astype(label_type)
    pull = graph.strength.astype(np.float32)
    spread = safe_divide(1.0, np.sqrt(graph.strength)).astype(np.float32)
    for _ in track(range(PASSES), "Restreaming"):
        rank = _stream_rank(pull * spread, random)
        sizes = np.zeros(bounds.clusters, dtype=np.int64)
        for is_due, units, order in thread_map(partial(_units_of_round, rank), range(ROUNDS)):
            rankings = graph.map_shards(_rank_task, labels, is_due, bounds.clusters)
            choices, scores = thread_map(np.concatenate, zip(*rankings, strict=True))
            _place_units(order, choices, scores, sizes, bounds, graph.units)
            labels[units], pull[units] = choices[:, 0], scores[:, 0]
    return labels.astype(np.int32)


def _stream_rank(certainty: Floats, random: np.random.Generator) -> Array:
    """Each unit's place in the stream, in a few steps: those most certain of a cluster go first.

    The idea is Awadelkarim and Ugander's (KDD 2020). Here a unit's certainty is its neighbours in
    its own cluster over the root of all its neighbours, which keeps hubs from always leading. The
    jitter parts two neighbours who would share every round and swap clusters for ever. Within a
    step units keep their order in memory, which is kinder to the cache.
    """
    key = certainty * (1 + JITTER * random.random(len(certainty), dtype=np.float32))
    # Positive floats sort as their bits do, and 16 bits are few enough to count.
    buckets = (key.view(np.uint32) >> 15).astype(np.uint16)
    units_ahead = len(key) - np.cumsum(np.bincount(buckets, minlength=2**16))
    rank: Array = (units_ahead * STEPS // len(key)).astype(np.uint8).take(buckets)
    return rank


def _units_of_round(rank: Array, turn: int) -> tuple[Bools, Ints, Ints]:
    """The units that are due in this round: a mask, a list, and that list's order in the stream."""
    units = np.flatnonzero(due := rank // (STEPS // ROUNDS) == turn)
    return due, units, np.argsort(rank[units], kind="stable")


def _rank_task(shard: Shard, labels: Ints, due: Bools, clusters: int) -> tuple[Ints, Floats]:
    """Rank the clusters for one shard's due units. Returns the choices and their scores."""
    rows = np.flatnonzero(due[shard.span])
    choices = np.empty((len(rows), CHOICES), dtype=labels.dtype)
    scores = np.empty((len(rows), CHOICES), dtype=np.float32)
    tally = np.zeros(clusters, np.float32)
    _rank_clusters(shard, labels, rows, tally, choices, scores.view(np.uint32))
    return choices, scores


@kernel
def _rank_clusters(
    shard: Shard, labels: Ints, rows: Ints, tally: Floats, choices: Ints, score_bits: Ints
) -> None:
    """Fill in the four clusters that hold most of each row's neighbours, best first.

    The code is branchless: the processor would mispredict half of all tests on labels.
    """
    first, starts, _, weights = shard
    near_labels = _neighbours_labels(shard, labels, rows)
    cursor, bits = uint(0), tally.view(np.uint32)
    options = np.zeros(np.diff(starts).max() + 2, np.int32)
    weight_of = np.ones(len(options), np.float32)
    for at, row in enumerate(rows):
        # The unit's own cluster is listed once: adding to one tally again and again is slow.
        label, count, own_weight = labels[first + row], 1, 0.0
        options[0] = label
        for link in row_range(starts, row):
            options[uint(count)] = near_labels[cursor]
            elsewhere = near_labels[cursor] != label
            if len(weights):
                weight_of[uint(count)] = weights[link]
                own_weight += weights[link] * (not elsewhere)
            count, cursor = count + elsewhere, cursor + uint(1)
        weight_of[0] = own_weight if len(weights) else starts[row + 1] - starts[row] - (count - 1)
        for place in range(count):
            tally[uint(options[uint(place)])] += weight_of[uint(place)]
        # A key is the score's bits, then the place counted down so that the first seen wins a tie.
        a = b = c = d = LAST_PLACE
        for place in range(count):
            key = bits[uint(options[uint(place)])] * 2**32 + (LAST_PLACE - place)
            bits[uint(options[uint(place)])] = 0
            a, key = max(a, key), min(a, key)
            b, key = max(b, key), min(b, key)
            c, d = max(c, key), max(d, min(c, key))
        for slot, key in enumerate((a, b, c, d)):
            choices[at, slot] = options[uint(LAST_PLACE - (key & LAST_PLACE))] * (key > LAST_PLACE)
            score_bits[at, slot] = key >> 32


@subkernel
def _neighbours_labels(shard: Shard, labels: Ints, rows: Ints) -> Ints:
    """The labels of the rows' neighbours, read in separate loops so that cache misses overlap."""
    _, starts, neighbours, _ = shard
    near_labels, cursor = np.empty((starts[rows + 1] - starts[rows]).sum(), np.int32), uint(0)
    for at, row in enumerate(rows):
        upcoming = starts[rows[min(at + ROWS_AHEAD, len(rows) - 1)]]
        prefetch(neighbours, upcoming)
        prefetch(neighbours, upcoming + 16)
        for link in row_range(starts, row):
            near_labels[cursor] = neighbours[link]
            cursor += uint(1)
    for at in range(len(near_labels)):
        near_labels[at] = labels[uint(near_labels[at])]
    return near_labels


@kernel
def _place_units(
    order: Ints, choices: Ints, scores: Floats, sizes: Ints, bounds: Bounds, units: int
) -> None:
    """Place the units in this order, and store where each went as its first choice and score."""
    # Only so many units can go to clusters that have their minimum, or another would fall short.
    spare, emptiest, min_size = units - bounds.clusters * bounds.smallest, 0, units
    for size in sizes:
        spare -= max(0, size - bounds.smallest)
        min_size = min(min_size, size)
    for turn, at in enumerate(order):
        upcoming = order[min(turn + 2 * ROWS_AHEAD, len(order) - 1)]
        prefetch(choices, CHOICES * upcoming)
        prefetch(scores, CHOICES * upcoming)
        capacity = bounds.largest if spare else bounds.smallest
        best, best_value, best_score = -1, 0.0, 0.0
        for slot in range(CHOICES):
            size = sizes[uint(choices[at, slot])]
            value = scores[at, slot] * (bounds.largest - size) * (size < capacity)
            if value > best_value:
                best, best_value, best_score = int(choices[at, slot]), value, scores[at, slot]
        while best < 0:
            if sizes[emptiest] <= min_size:
                best = emptiest
            emptiest = (emptiest + 1) % bounds.clusters
            min_size += emptiest == 0 and best < 0
        spare -= sizes[best] >= bounds.smallest
        sizes[best] += 1
        choices[at, 0], scores[at, 0] = best, best_score
