"""The cheapest way to deal points to groups whose sizes differ by at most one.

Successive shortest paths over the groups. A general solver would see points × groups variables,
and could not start from the last k-means step's prices, which leave few points to move.
"""

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints
from interference_pipeline.compiled import kernel


def deal_evenly(cost: Floats, prices: Floats) -> Ints:
    """Each point's group, exactly optimal for cost[point, group]. Updates the groups' prices."""
    points, groups = cost.shape
    least, spare = divmod(points, groups)
    group = (cost + prices).argmin(axis=1)
    # One more node, the pool, lends the spare places, at most one to a group. The dearest groups
    # start with them, so that no path begins with a negative step.
    dearest = np.argsort(-prices, kind="stable")
    has_spare = np.zeros(groups, dtype=bool)
    has_spare[dearest[:spare]] = True
    excess = np.append(np.bincount(group, minlength=groups) - least - has_spare, 0)
    node_prices = np.append(prices, prices[dearest[spare]])
    for source in range(groups):
        while excess[source] > 0:
            _shift_one(cost, group, has_spare, excess, node_prices, source)
    prices[:] = node_prices[:groups]
    return np.asarray(group)


@kernel
def _shift_one(
    cost: Floats, group: Ints, has_spare: Bools, excess: Ints, prices: Floats, source: int
) -> None:
    """Dijkstra from a group with too many points to the nearest with too few; then move along."""
    pool = len(has_spare)
    distance, settled = np.full(pool + 1, np.inf), np.zeros(pool + 1, np.bool_)
    previous, carried = np.zeros(pool + 1, np.int64), np.zeros(pool + 1, np.int64)
    first, following = np.full(pool + 1, -1), np.empty(len(group), np.int64)
    for point in range(len(group)):
        following[point], first[group[point]] = first[group[point]], point
    node, distance[source] = source, 0.0
    while excess[node] >= 0:
        settled[node] = True
        base, point = distance[node] - prices[node], first[node]
        while point >= 0:
            leaving = base - cost[point, node]
            for other in range(pool):
                reach = leaving + cost[point, other] + prices[other]
                if reach < distance[other] and not settled[other]:
                    distance[other], previous[other], carried[other] = reach, node, point
            point = following[point]
        nearest = -1
        for other in range(pool + 1):
            if settled[other]:
                continue
            linked = has_spare[other] if node == pool else other == pool and not has_spare[node]
            if linked and base + prices[other] < distance[other]:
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
            group[carried[node]] = node
        node = previous[node]
