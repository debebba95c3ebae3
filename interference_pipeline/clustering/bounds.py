"""The sizes that a cluster may have."""

import math
from fractions import Fraction
from typing import NamedTuple

from interference_pipeline.errors import DesignError


class Bounds(NamedTuple):
    """The number of clusters, and the fewest and the most units that each may have."""

    clusters: int
    smallest: int
    largest: int


def size_bounds(units: int, clusters: int, leniency: float) -> Bounds:
    """Allow sizes within `leniency` of the mean, but always allowing the mean rounded down or up.

    1,000 units in 10 clusters, with a leniency of 0.01, give sizes from 99 to 101.
    """
    if not 1 <= clusters <= units:
        raise DesignError(
            f"{units:,} units cannot make {clusters:,} clusters. Ask for 1 to {units:,} clusters."
        )
    mean, slack = Fraction(units, clusters), Fraction(str(leniency))
    return Bounds(
        clusters,
        min(math.floor(mean), math.ceil((1 - slack) * mean)),
        max(math.ceil(mean), math.floor((1 + slack) * mean)),
    )
