"""The creators of a directed graph: the few units that affect a large share of all the others."""

from typing import NamedTuple

from interference_pipeline.arrays import Floats, Ints, dot
from interference_pipeline.choices import OneWay

CREATORS = 16
"""How many of the largest units of a direction count as its creators."""
MIN_SHARE = 0.02
"""A direction has creators only if its largest unit has this share of all exposure."""
MIN_EFFECTIVE_CREATORS = 20
"""The launch effect is in doubt if exposure is as concentrated as on fewer equal units."""


class Creators(NamedTuple):
    """The units with the largest audiences in one direction, from the largest down."""

    direction: OneWay | None
    """Which of the network's other `directions` it is; None for the network's own."""
    units: Ints
    shares: Floats
    """Each creator's share of all exposure: its mean share of the neighbours of those with any."""
    audiences: list[Floats]
    """For each creator, its share of each unit's neighbours."""


def are_few(shares: Floats) -> bool:
    """Whether the creators with these shares carry so much that no interval can be relied on."""
    return dot(shares, shares) > 1 / MIN_EFFECTIVE_CREATORS
