"""Each unit's network exposure in the experiment and in redraws of it, for all metrics to share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TypeVar

import numpy as np

from interference_pipeline.arrays import Array, Bools, Ints
from interference_pipeline.choices import OneWay
from interference_pipeline.compiled import thread_map
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.features import SHARE_SCALE, NetworkExposure, Triggers

Output = TypeVar("Output")

MIN_DRAWS, MAX_DRAWS, MAX_ENTRIES = 16, 100, 16_000_000
"""Bounds on the draws, counting the experiment. Within them, units × draws ≤ MAX_ENTRIES."""
ENTRIES_PER_PIECE = 150_000
CHUNKS = 8


@dataclass(frozen=True)
class ExposureDraws:
    """Exposure under several assignments."""

    shares: tuple[Array, Array, Array, Array]
    """The shares of `NetworkExposure`, by unit and assignment, in parts of SHARE_SCALE."""
    degree: Ints
    triggers: Triggers | None = None
    """By unit, and then in fixed point by unit and assignment; see `through`."""
    directions: Mapping[OneWay, "ExposureDraws"] = field(default_factory=dict)
    """The exposure along each of the network's other `directions`."""
    others: Array | None = None
    """By unit, in fixed point: the share of neighbours with a variant that is not compared."""

    @classmethod
    def under(
        cls, network: Network, treated: Bools, others: Bools | None = None
    ) -> "ExposureDraws":
        """The exposure under the assignments in `treated`, which is by unit and assignment.

        In all of them, the `others` have some further variant.
        """
        variant = np.multiply(treated, SHARE_SCALE, dtype=np.uint16, order="C")

        def along(ties: Network) -> ExposureDraws:
            draws = cls((variant, *ties.exposure_shares(variant)), ties.degree)
            if others is None:
                return draws
            share = np.rint(SHARE_SCALE * ties.neighbour_mean(others)).astype(np.uint16)
            return replace(draws, others=share[:, None])

        return cls._in_each_direction(network, along)

    @classmethod
    def at_launch(cls, network: Network) -> "ExposureDraws":
        """The exposure if everyone is treated."""
        variant = np.full((network.units, 1), SHARE_SCALE, np.uint16)

        def along(ties: Network) -> ExposureDraws:
            share = variant * (ties.degree > 0)[:, None]
            two_steps = np.rint(variant * ties.second_step[:, None]).astype(np.uint16)
            return cls((variant, share, share, two_steps), ties.degree)

        return cls._in_each_direction(network, along)

    @staticmethod
    def _in_each_direction(
        network: Network, along: Callable[[Network], "ExposureDraws"]
    ) -> "ExposureDraws":
        others = {direction: along(ties) for direction, ties in network.directions.items()}
        return replace(along(network), directions=others)

    @classmethod
    def redrawn(
        cls, network: Network, assignment: Assignment, seed: int, most: int = MAX_DRAWS
    ) -> "ExposureDraws":
        """The exposure in the experiment, which is draw 0, and in redraws of its variants.

        The arms, and each stratum's numbers treated, stay as drawn.
        """
        draws = min(most, max(MIN_DRAWS, MAX_ENTRIES // network.units)) - 1
        randomizer, taking_part = Randomizer.within_arms(assignment), assignment.taking_part
        streams = randomizer.streams(seed, "launch effect", draws)
        variants = thread_map(lambda batch: randomizer.draw(batch)[1], np.array_split(streams, 4))
        treated = np.zeros((1 + draws, network.units), bool)
        treated[0] = assignment.variant == TREATMENT
        for row, variant in zip(treated[1:], chain(*variants), strict=True):
            row[taking_part] = variant
        others = None if assignment.others is None else assignment.others > 0
        return cls.under(network, treated.T, others)

    def through(
        self, network: Network, triggered: Bools, other_codes: Ints | None = None
    ) -> "ExposureDraws":
        """The exposure if, of the treated units, only those that triggered have any effect.

        `other_codes` are as in `Assignment.others`.
        """
        in_others = None if other_codes is None else triggered & (other_codes > 0)
        draws = self.under(network, (self.shares[0] > 0) & triggered[:, None], in_others)
        triggers = Triggers(triggered[:, None], *self.shares[:2])
        others = {name: replace(d, triggers=triggers) for name, d in draws.directions.items()}
        return replace(draws, triggers=triggers, directions=others)

    @property
    def draws(self) -> int:
        return int(self.shares[0].shape[1])

    def of(self, units: Ints) -> NetworkExposure:
        """These units' exposure, by unit and assignment."""
        return self._exposure(lambda part: part.take(units, axis=0), {})

    def first(self, units: Ints) -> NetworkExposure:
        """These units' exposure under the first assignment."""
        return self._exposure(lambda part: part[:, 0][units], {})

    def _exposure(
        self, select: Callable[[Array], Array], converted: dict[int, Array]
    ) -> NetworkExposure:
        """The selected entries, with shares turned from 16-bit fixed point into floats.

        `converted` keeps the floats by their array's id, since directions share their variants,
        and one array may stand for several shares.
        """

        def as_floats(part: Array) -> Array:
            if id(part) not in converted:
                converted[id(part)] = np.divide(select(part), SHARE_SCALE, dtype=np.float32)
            return converted[id(part)]

        triggers, degree = self.triggers, select(self.degree[:, None]).astype(np.float32)
        if triggers:
            triggers = Triggers(select(triggers.triggered), *map(as_floats, triggers[1:]))
        along = {name: d._exposure(select, converted) for name, d in self.directions.items()}
        others = 0 if self.others is None else as_floats(self.others)
        shares = map(as_floats, self.shares)
        return NetworkExposure._make([*shares, degree, triggers, along, others])


def map_chunks(task: Callable[[list[Ints]], Output], units: Ints, draws: int) -> list[Output]:
    """Call task(pieces) on a few chunks of the units, cut alike on any number of cores."""
    pieces = np.array_split(units, 1 + len(units) * draws // ENTRIES_PER_PIECE)
    size = -(-len(pieces) // CHUNKS)
    return thread_map(task, [pieces[at : at + size] for at in range(0, len(pieces), size)])
