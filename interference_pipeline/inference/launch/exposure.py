"""Each unit's exposure in the experiment and in redraws of it. Every metric shares this work."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

import numpy as np

from interference_pipeline.arrays import Array, Bools, Ints
from interference_pipeline.compiled import thread_map
from interference_pipeline.design.assignment import Assignment, Scheme
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.graph.market import Market, Network
from interference_pipeline.graph.shares import WHOLE, neighbour_shares
from interference_pipeline.inference.launch.features import Exposure

Output = TypeVar("Output")

FEWEST_DRAWS, MOST_DRAWS, ENTRIES = 16, 100, 16_000_000
"""With the experiment's own. Between those bounds, units × draws stays within ENTRIES."""
ENTRIES_PER_PIECE = 150_000
STRETCHES = 8


@dataclass(frozen=True)
class Exposures:
    """Under several assignments. Shares are by unit and assignment, in parts of WHOLE."""

    shares: tuple[Array, Array, Array, Array]
    degree: Ints

    @classmethod
    def under(cls, graph: Network, treated: Bools) -> "Exposures":
        own = np.multiply(treated, WHOLE, dtype=np.uint16, order="C")
        share = neighbour_shares(graph, own)
        if isinstance(graph, Market):
            # No feature of a market reads the last two.
            return cls((own, share, share, share), graph.degree)
        popular = neighbour_shares(graph, own, np.sqrt(graph.degree))
        return cls((own, share, popular, neighbour_shares(graph, share)), graph.degree)

    @classmethod
    def redrawn(cls, graph: Network, randomized: Assignment, seed: int) -> "Exposures":
        """Draw 0 is the experiment. The arms, and each stratum's numbers treated, stay as drawn."""
        draws = min(MOST_DRAWS, max(FEWEST_DRAWS, ENTRIES // graph.units)) - 1
        scheme, part = Scheme.behind(randomized, None), randomized.taking_part
        streams = scheme.streams(seed, "launch effect", draws)
        variants = thread_map(lambda batch: scheme.draw(batch)[1], np.array_split(streams, 4))
        treated = np.zeros((1 + draws, graph.units), bool)
        treated[0] = randomized.variant == TREATMENT
        for row, variant in zip(treated[1:], chain(*variants), strict=True):
            row[part] = variant
        return cls.under(graph, treated.T)

    @property
    def draws(self) -> int:
        return int(self.shares[0].shape[1])

    def of(self, units: Ints) -> Exposure:
        """By unit and assignment."""
        return _exposure(
            [part.take(units, axis=0) for part in self.shares], self.degree[units, None]
        )

    def first(self, units: Ints) -> Exposure:
        """By unit, under the first assignment."""
        return _exposure([part[:, 0][units] for part in self.shares], self.degree[units])


def _exposure(parts: list[Array], degree: Ints) -> Exposure:
    own, share, popular, further = (np.divide(part, WHOLE, dtype=np.float32) for part in parts)
    return Exposure(own, share, popular, further, degree.astype(np.float32))


def over_stretches(task: Callable[[list[Ints]], Output], units: Ints, draws: int) -> list[Output]:
    """task(pieces) for a few stretches of the units. They are cut alike on any number of cores."""
    pieces = np.array_split(units, 1 + len(units) * draws // ENTRIES_PER_PIECE)
    size = -(-len(pieces) // STRETCHES)
    return thread_map(task, [pieces[at : at + size] for at in range(0, len(pieces), size)])
