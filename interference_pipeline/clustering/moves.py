"""The compiled moves of the refinement. Each changes `labels` and `sizes` in place."""

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints
from interference_pipeline.clustering.bounds import Bounds
from interference_pipeline.clustering.objective import Objective
from interference_pipeline.compiled import fetch_ahead, index, kernel, links, uniform

# A choice this many temperatures behind the best has under one chance in 20,000.
HOPELESS = 10.0


@kernel
def sweep(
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
    """Every node picks its own cluster, a neighbour's or a random one, with odds exp(score / T).

    The score is the gain there, less `penalty` × the growth in the squared distance of the
    cluster's shifted size from the bounds. In a market it is also less `stiffness` × the growth in
    the square of the cluster's `excess` of volume, which changes in place too.
    """
    starts, neighbours, gains, mass, volume = objective
    tally = np.zeros(bounds.clusters, np.float32)
    options, odds = np.empty(bounds.clusters + 1, np.int32), np.empty(bounds.clusters + 1)
    for node in range(len(mass)):
        own, wild = labels[node], int(uniform(state, 0) * bounds.clusters)
        sizes[own] -= mass[node]
        load = volume[node] if len(volume) else 0.0
        excess[own] -= load
        options[0], options[1], tally[own], tally[wild] = own, wild, 1e-30, 1e-30
        count = 1 + (wild != own)
        for link in links(starts, node):
            fetch_ahead(labels, neighbours, link)
            cluster = index(labels[index(neighbours[link])])
            options[index(count)] = cluster
            count += tally[cluster] == 0
            tally[cluster] += gains[link] + np.float32(1e-30)
        top = -np.inf
        for slot in range(index(count)):
            cluster = index(options[slot])
            size = sizes[cluster] + shift[cluster]
            before = max(size - bounds.largest, bounds.smallest - size, 0.0)
            size += mass[node]
            after = max(size - bounds.largest, bounds.smallest - size, 0.0)
            odds[slot] = tally[cluster] - penalty * (after * after - before * before)
            odds[slot] -= stiffness * load * (2 * excess[cluster] + load)
            tally[cluster] = 0
            top = max(top, odds[slot])
        total, close = 0.0, 0
        for slot in range(index(count)):
            if top - odds[slot] <= HOPELESS * temperature:
                total += 1.0 if odds[slot] == top else np.exp((odds[slot] - top) / temperature)
                options[close], odds[close] = options[slot], total
                close += 1
        slot, drawn = 0, uniform(state, 0) * total
        while slot < close - 1 and odds[slot] < drawn:
            slot += 1
        labels[node] = options[slot]
        sizes[options[slot]] += mass[node]
        excess[options[slot]] += load


@kernel
def attachment(objective: Objective, labels: Ints) -> Floats:
    """What each node gains in its own cluster."""
    starts, neighbours, gains, mass, _ = objective
    held = np.zeros(len(mass))
    for node in range(len(mass)):
        own, total = labels[node], 0.0
        for link in links(starts, node):
            fetch_ahead(labels, neighbours, link)
            total += gains[link] * (labels[index(neighbours[link])] == own)
        held[node] = total
    return held


@kernel
def level(objective: Objective, labels: Ints, sizes: Ints, order: Ints, line: int) -> None:
    """Move units, in this order, from clusters above the line to clusters below it.

    Afterwards no cluster is above the line, or none is below it.
    """
    starts, neighbours, gains, _, _ = objective
    tally, short = np.zeros(len(sizes)), 0
    for unit in order:
        while short < len(sizes) and sizes[short] >= line:
            short += 1
        if short == len(sizes):
            return
        if sizes[labels[unit]] <= line:
            continue
        best = short
        for link in links(starts, unit):
            cluster = labels[neighbours[link]]
            tally[cluster] += gains[link]
            if sizes[cluster] < line and tally[cluster] > tally[best]:
                best = cluster
        for link in links(starts, unit):
            tally[labels[neighbours[link]]] = 0
        sizes[labels[unit]] -= 1
        sizes[best] += 1
        labels[unit] = best


@kernel
def pair_up(objective: Objective, labels: Ints, order: Ints, heaviest: int) -> Ints:
    """Group each node with its closest neighbour in the same cluster, up to a group's mass."""
    starts, neighbours, gains, mass, _ = objective
    group, load = np.arange(len(mass)), mass.copy()
    for node in order:
        if load[node] != mass[node]:
            continue
        best, closest = node, 0.0
        for link in links(starts, node):
            other = group[neighbours[link]]
            closeness = gains[link] / load[other]
            fits = labels[other] == labels[node] and load[other] + mass[node] <= heaviest
            if fits and closeness > closest:
                best, closest = other, closeness
        load[node] -= mass[node]
        load[best] += mass[node]
        group[node] = best
    return group
