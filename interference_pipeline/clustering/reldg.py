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
STEPS = 256
ROWS_AHEAD = 8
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
        for due, units, order in thread_map(partial(_units_of_round, rank), range(ROUNDS)):
            ranked = graph.map_shards(_rank_task, labels, due, bounds.clusters)
            choices, scores = thread_map(np.concatenate, zip(*ranked, strict=True))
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
    coarse = (key.view(np.uint32) >> 15).astype(np.uint16)
    ahead = len(key) - np.cumsum(np.bincount(coarse, minlength=2**16))
    rank: Array = (ahead * STEPS // len(key)).astype(np.uint8).take(coarse)
    return rank


def _units_of_round(rank: Array, turn: int) -> tuple[Bools, Ints, Ints]:
    """The units that are due in this round: a mask, a list, and that list's order in the stream."""
    units = np.flatnonzero(due := rank // (STEPS // ROUNDS) == turn)
    return due, units, np.argsort(rank[units], kind="stable")


def _rank_task(shard: Shard, labels: Ints, due: Bools, clusters: int) -> tuple[Ints, Floats]:
    """Rank the clusters for one shard's due units. Returns their choices and those scores."""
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

    Arithmetic stands in for tests on labels, half of which the processor would guess wrongly.
    """
    first, starts, _, weights = shard
    near, read, bits = _neighbours_labels(shard, labels, rows), uint(0), tally.view(np.uint32)
    seen = np.zeros(np.diff(starts).max() + 2, np.int32)
    weight_of = np.ones(len(seen), np.float32)
    for at, row in enumerate(rows):
        # The unit's own cluster is listed once: adding to one tally again and again is slow.
        label, count, own = labels[first + row], 1, 0.0
        seen[0] = label
        for link in row_range(starts, row):
            seen[uint(count)] = near[read]
            elsewhere = near[read] != label
            if len(weights):
                weight_of[uint(count)] = weights[link]
                own += weights[link] * (not elsewhere)
            count, read = count + elsewhere, read + uint(1)
        weight_of[0] = own if len(weights) else starts[row + 1] - starts[row] - (count - 1)
        for place in range(count):
            tally[uint(seen[uint(place)])] += weight_of[uint(place)]
        # A key is the score's bits, then the place counted down so that the first seen wins a tie.
        a = b = c = d = LAST_PLACE
        for place in range(count):
            key = bits[uint(seen[uint(place)])] * 2**32 + (LAST_PLACE - place)
            bits[uint(seen[uint(place)])] = 0
            a, key = max(a, key), min(a, key)
            b, key = max(b, key), min(b, key)
            c, d = max(c, key), max(d, min(c, key))
        for slot, key in enumerate((a, b, c, d)):
            choices[at, slot] = seen[uint(LAST_PLACE - (key & LAST_PLACE))] * (key > LAST_PLACE)
            score_bits[at, slot] = key >> 32


@subkernel
def _neighbours_labels(shard: Shard, labels: Ints, rows: Ints) -> Ints:
    """The labels of the rows' neighbours. Loops of their own let many cache misses wait at once."""
    _, starts, neighbours, _ = shard
    near, filled = np.empty((starts[rows + 1] - starts[rows]).sum(), np.int32), uint(0)
    for at, row in enumerate(rows):
        soon = starts[rows[min(at + ROWS_AHEAD, len(rows) - 1)]]
        prefetch(neighbours, soon)
        prefetch(neighbours, soon + 16)
        for link in row_range(starts, row):
            near[filled] = neighbours[link]
            filled += uint(1)
    for at in range(len(near)):
        near[at] = labels[uint(near[at])]
    return near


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
        soon = order[min(turn + 2 * ROWS_AHEAD, len(order) - 1)]
        prefetch(choices, CHOICES * soon)
        prefetch(scores, CHOICES * soon)
        capacity = bounds.largest if spare else bounds.smallest
        best, most, kept = -1, 0.0, 0.0
        for slot in range(CHOICES):
            size = sizes[uint(choices[at, slot])]
            value = scores[at, slot] * (bounds.largest - size) * (size < capacity)
            if value > most:
                best, most, kept = int(choices[at, slot]), value, scores[at, slot]
        while best < 0:
            if sizes[emptiest] <= min_size:
                best = emptiest
            emptiest = (emptiest + 1) % bounds.clusters
            min_size += emptiest == 0 and best < 0
        spare -= sizes[best] >= bounds.smallest
        sizes[best] += 1
        choices[at, 0], scores[at, 0] = best, kept
