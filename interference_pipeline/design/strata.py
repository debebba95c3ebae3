"""Strata of similar clusters, by balanced k-means (Malinen and Fränti, 2014)."""

from collections.abc import Iterable

import numpy as np

from interference_pipeline.arrays import (
    Bools,
    Floats,
    Ints,
    group_means,
    random_stream,
    safe_divide,
)
from interference_pipeline.compiled import kernel
from interference_pipeline.design.feasibility import count_strata
from interference_pipeline.networks.stats import Cohesion
from interference_pipeline.spec import Design

MAX_STEPS = 30
TOLERANCE = 1e-4


def cluster_covariates(cohesion: Cohesion, cluster: Ints, baselines: Iterable[Floats]) -> Floats:
    """A row per cluster: edges inside, edges leaving, and the mean of each baseline."""
    means = [group_means(cluster, baseline) for baseline in baselines]
    return np.column_stack([cohesion.edges_inside, cohesion.edges_leaving, *means]).astype(float)


def stratify(
    cohesion: Cohesion,
    cluster: Ints,
    baselines: Iterable[Floats],
    design: Design,
    seed: int,
    among: Bools | None = None,
) -> Ints:
    """Each cluster's stratum, of as many as the design asks for. `among` may be drawn, or all."""
    covariates = cluster_covariates(cohesion, cluster, baselines)
    strata = count_strata(len(covariates) if among is None else among.sum(), design)
    return balanced_kmeans(covariates, strata, seed, among)


def balanced_kmeans(covariates: Floats, strata: int, seed: int, among: Bools | None = None) -> Ints:
    """Each row's stratum. Sizes differ by at most one.

    Given `among`, only those rows count, and each other row joins the nearest stratum.
    """
    rows = covariates if among is None else covariates[among]
    z_scores = safe_divide(covariates - rows.mean(axis=0), rows.std(axis=0))
    points = z_scores if among is None else z_scores[among]
    centres = _initial_centres(points, strata, random_stream(seed, "strata"))
    prices, last_total = np.zeros(strata), np.inf
    for _ in range(MAX_STEPS):
        cost = _squared_distances(points, centres)
        stratum = balanced_assignment(cost, prices)
        total = cost[np.arange(len(points)), stratum].sum()
        if total >= last_total * (1 - TOLERANCE):
            break
        centres = np.column_stack([group_means(stratum, axis) for axis in points.T])
        last_total = total
    nearest: Ints = _squared_distances(z_scores, centres).argmin(axis=1).astype(np.int32)
    nearest[slice(None) if among is None else among] = stratum
    return nearest


def _initial_centres(points: Floats, strata: int, random: np.random.Generator) -> Floats:
    """Starting centres with even sizes, from recursive bisection along the widest axis."""
    if strata == 1:
        return np.asarray(points.mean(axis=0, keepdims=True))
    widest = (points.var(axis=0) * random.uniform(1, 1.1, points.shape[1])).argmax()
    points, left = points[np.argsort(points[:, widest], kind="stable")], strata // 2
    cut = len(points) * left // strata
    halves = (points[:cut], left), (points[cut:], strata - left)
    return np.concatenate([_initial_centres(*half, random) for half in halves])


def _squared_distances(points: Floats, centres: Floats) -> Floats:
    cost = np.zeros((len(points), len(centres)))
    for axis in range(points.shape[1]):
        cost += np.subtract.outer(points[:, axis], centres[:, axis]) ** 2
    return cost


def balanced_assignment(cost: Floats, prices: Floats) -> Ints:
    """Each point's group at the least total cost[point, group]. Sizes differ by at most one.

    This solves the transport problem exactly by successive shortest paths over the groups, and
    updates their `prices`. A general solver would see points × groups variables, and could not
    start from the last k-means step's prices, which leave few points to move.
    """
    points, groups = cost.shape
    min_size, spare = divmod(points, groups)
    group = (cost + prices).argmin(axis=1)
    # One more node, the pool, lends the spare places, at most one to a group. The dearest groups
    # start with them, so that no path begins with a negative step.
    dearest = np.argsort(-prices, kind="stable")
    has_spare = np.zeros(groups, dtype=bool)
    has_spare[dearest[:spare]] = True
    excess = np.append(np.bincount(group, minlength=groups) - min_size - has_spare, 0)
    node_prices = np.append(prices, prices[dearest[spare]])
    for source in range(groups):
        while excess[source] > 0:
            _augment_path(cost, group, has_spare, excess, node_prices, source)
    prices[:] = node_prices[:groups]
    return np.asarray(group)


@kernel
def _augment_path(
    cost: Floats, group: Ints, has_spare: Bools, excess: Ints, prices: Floats, source: int
) -> None:
    """Run Dijkstra from a group with too many points to the nearest with too few, and move one."""
    pool = len(has_spare)
    distance, settled = np.full(pool + 1, np.inf), np.zeros(pool + 1, np.bool_)
    previous, moved_point = np.zeros(pool + 1, np.int64), np.zeros(pool + 1, np.int64)
    first, next_point = np.full(pool + 1, -1), np.empty(len(group), np.int64)
    for point in range(len(group)):
        next_point[point], first[group[point]] = first[group[point]], point
    node, distance[source] = source, 0.0
    while excess[node] >= 0:
        settled[node] = True
        base, point = distance[node] - prices[node], first[node]
        while point >= 0:
            leaving = base - cost[point, node]
            for other in range(pool):
                reach = leaving + cost[point, other] + prices[other]
                if reach < distance[other] and not settled[other]:
                    distance[other], previous[other], moved_point[other] = reach, node, point
            point = next_point[point]
        nearest = -1
        for other in range(pool + 1):
            if settled[other]:
                continue
            is_linked = has_spare[other] if node == pool else other == pool and not has_spare[node]
            if is_linked and base + prices[other] < distance[other]:
                distance[other], previous[other] = base + prices[other], node
            if nearest < 0 or distance[other] < distance[nearest]:
                nearest = other
        node = nearest
    for other in range(pool + 1):
        if settled[other]:
            prices[other] += distance[node] - distance[other]
    excess[source] -= 1
    excess[node] += 1
    while node != source:
        if node == pool:
            has_spare[previous[node]] = True
        elif previous[node] == pool:
            has_spare[node] = False
        else:
            group[moved_point[node]] = node
        node = previous[node]
