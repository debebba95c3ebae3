"""The sizes that a cluster may have."""

import math
from fractions import Fraction
from typing import NamedTuple

from interference_pipeline.errors import DesignError


class Bounds(NamedTuple):
    clusters: int
    smallest: int
    largest: int


def size_bounds(units: int, clusters: int, leniency: float) -> Bounds:
    """Within the leniency ε of N/M on both sides, and never tighter than whole units allow."""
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
