"""Strata of like clusters, by balanced k-means (Malinen and Fränti, 2014)."""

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
from interference_pipeline.design.transport import deal_evenly
from interference_pipeline.networks.stats import Cohesion

MOST_STEPS = 30
SETTLED = 1e-4


def cluster_covariates(cohesion: Cohesion, cluster: Ints, baselines: Iterable[Floats]) -> Floats:
    """A row per cluster: edges inside, edges leaving, and the mean of each baseline."""
    means = [group_means(cluster, baseline) for baseline in baselines]
    return np.column_stack([cohesion.edges_inside, cohesion.edges_leaving, *means]).astype(float)


def balanced_kmeans(covariates: Floats, strata: int, seed: int, among: Bools | None = None) -> Ints:
    """Each row's stratum. Sizes differ by at most one.

    Given `among`, only those rows count, and each of the others joins the nearest stratum.
    """
    counted = covariates if among is None else covariates[among]
    everyone = safe_divide(covariates - counted.mean(axis=0), counted.std(axis=0))
    points = everyone if among is None else everyone[among]
    centres = _spread_centres(points, strata, random_stream(seed, "strata"))
    prices, last = np.zeros(strata), np.inf
    for _ in range(MOST_STEPS):
        cost = _squared_distances(points, centres)
        stratum = deal_evenly(cost, prices)
        total = cost[np.arange(len(points)), stratum].sum()
        if total >= last * (1 - SETTLED):
            break
        centres, last = np.column_stack([group_means(stratum, axis) for axis in points.T]), total
    nearest: Ints = _squared_distances(everyone, centres).argmin(axis=1).astype(np.int32)
    nearest[slice(None) if among is None else among] = stratum
    return nearest


def _spread_centres(points: Floats, strata: int, random: np.random.Generator) -> Floats:
    """Halve the points along their widest axis, again and again: a start that is already even."""
    if strata == 1:
        return np.asarray(points.mean(axis=0, keepdims=True))
    widest = (points.var(axis=0) * random.uniform(1, 1.1, points.shape[1])).argmax()
    points, left = points[np.argsort(points[:, widest], kind="stable")], strata // 2
    cut = len(points) * left // strata
    halves = (points[:cut], left), (points[cut:], strata - left)
    return np.concatenate([_spread_centres(*half, random) for half in halves])


def _squared_distances(points: Floats, centres: Floats) -> Floats:
    cost = np.zeros((len(points), len(centres)))
    for axis in range(points.shape[1]):
        cost += np.subtract.outer(points[:, axis], centres[:, axis]) ** 2
    return cost
