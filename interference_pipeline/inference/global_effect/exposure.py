"""Each unit's network exposure in the experiment and in redraws of it, for all metrics to share."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

import numpy as np

from interference_pipeline.arrays import Array, Bools, Ints
from interference_pipeline.compiled import thread_map
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.features import SHARE_SCALE, NetworkExposure

Output = TypeVar("Output")

MIN_DRAWS, MAX_DRAWS, ENTRIES = 16, 100, 16_000_000
"""The draws include the experiment's own. Between the bounds, units × draws stays in ENTRIES."""
ENTRIES_PER_PIECE = 150_000
CHUNKS = 8


@dataclass(frozen=True)
class ExposureDraws:
    """Exposure under several assignments. Shares are by unit and assignment, in parts of
    SHARE_SCALE.
    """

    shares: tuple[Array, Array, Array, Array]
    degree: Ints

    @classmethod
    def under(cls, network: Network, treated: Bools) -> "ExposureDraws":
        """`treated` is by unit and assignment."""
        own = np.multiply(treated, SHARE_SCALE, dtype=np.uint16, order="C")
        return cls((own, *network.exposure_shares(own)), network.degree)

    @classmethod
    def redrawn(cls, network: Network, randomized: Assignment, seed: int) -> "ExposureDraws":
        """Draw 0 is the experiment. The arms, and each stratum's numbers treated, stay as drawn."""
        draws = min(MAX_DRAWS, max(MIN_DRAWS, ENTRIES // network.units)) - 1
        randomizer, part = Randomizer.within_arms(randomized), randomized.taking_part
        streams = randomizer.streams(seed, "launch effect", draws)
        variants = thread_map(lambda batch: randomizer.draw(batch)[1], np.array_split(streams, 4))
        treated = np.zeros((1 + draws, network.units), bool)
        treated[0] = randomized.variant == TREATMENT
        for row, variant in zip(treated[1:], chain(*variants), strict=True):
            row[part] = variant
        return cls.under(network, treated.T)

    @property
    def draws(self) -> int:
        return int(self.shares[0].shape[1])

    def of(self, units: Ints) -> NetworkExposure:
        """These units' exposure, by unit and assignment."""
        return _exposure(
            [part.take(units, axis=0) for part in self.shares], self.degree[units, None]
        )

    def first(self, units: Ints) -> NetworkExposure:
        """These units' exposure under the first assignment."""
        return _exposure([part[:, 0][units] for part in self.shares], self.degree[units])


def _exposure(parts: list[Array], degree: Ints) -> NetworkExposure:
    own, share, popular, further = (
        np.divide(part, SHARE_SCALE, dtype=np.float32) for part in parts
    )
    return NetworkExposure(own, share, popular, further, degree.astype(np.float32))


def map_chunks(task: Callable[[list[Ints]], Output], units: Ints, draws: int) -> list[Output]:
    """Call task(pieces) on a few chunks of the units, which are cut alike on any number
    of cores.
    """
    pieces = np.array_split(units, 1 + len(units) * draws // ENTRIES_PER_PIECE)
    size = -(-len(pieces) // CHUNKS)
    return thread_map(task, [pieces[at : at + size] for at in range(0, len(pieces), size)])
