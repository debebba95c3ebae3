"""Units pooled by their exposure at launch, so that a counterfactual mean costs little."""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Array, Bools, Ints, group_means, safe_divide
from interference_pipeline.choices import OneWay
from interference_pipeline.inference.global_effect.exposure import ExposureDraws
from interference_pipeline.networks.features import NetworkExposure, Triggers

SHARE_BANDS = 20
"""Units are pooled only if their share at launch is in the same one of so many bands."""


@dataclass(frozen=True)
class ExposureClasses:
    """Classes of units that have the same degrees, and like exposure if everyone is treated.

    The classes are in the order of their degree. Unless only some units trigger, the units of a
    class have exactly the same treated share.
    """

    of_unit: Ints
    """The class of each unit of the population."""
    at_launch: NetworkExposure
    """Each class's mean exposure if everyone is treated."""

    @classmethod
    def of(cls, at_launch: ExposureDraws, population: Bools) -> "ExposureClasses":
        """Pool the `population` by its exposure under the one assignment in `at_launch`."""
        exposure = at_launch.first(np.flatnonzero(population))
        key: Ints = np.zeros(len(exposure.degree), np.int64)
        for part in (exposure, *exposure.directions.values()):
            key = _split_by(_split_by(key, part.degree), np.ceil(part.share * SHARE_BANDS))
        key = _split_by(key, exposure.variant)

        def means(part: NetworkExposure) -> NetworkExposure:
            others = {direction: means(other) for direction, other in part.directions.items()}
            fields = (group_means(key, values) for values in part[:5])
            return NetworkExposure._make([*fields, None, others, 0])

        return cls(key, means(exposure))

    def exposure(self, variant: float, share: float, only: OneWay | None = None) -> NetworkExposure:
        """By class, the exposure with this own variant and this share of neighbours treated.

        With `only`, just the neighbours in that one of two directions are treated.
        """
        launch = self.at_launch

        def scaled(part: NetworkExposure, treated: Array | float) -> NetworkExposure:
            assigned = np.full(len(part.degree), variant), treated * (part.degree > 0)
            shares = (treated * at_launch for at_launch in part[1:4])
            triggers = Triggers(launch.variant, *assigned)
            return NetworkExposure._make(
                [variant * part.variant, *shares, part.degree, triggers, {}, 0]
            )

        directions = {
            direction: scaled(part, share if only in (None, direction) else 0)
            for direction, part in launch.directions.items()
        }
        treated: Array | float = share
        if only:
            edges = np.sum([part.degree for part in directions.values()], axis=0)
            treated = share * safe_divide(directions[only].degree, edges)
        return scaled(launch, treated)._replace(directions=directions)


def _split_by(key: Ints, whole_numbers: Array) -> Ints:
    """Number the distinct pairs of a key and a value from 0, by key and then by value."""
    pairs = key * (int(whole_numbers.max()) + 1) + whole_numbers.astype(np.int64)
    if pairs.max() > 4 * len(pairs):
        return np.unique(pairs, return_inverse=True)[1]
    return (np.cumsum(np.bincount(pairs) > 0) - 1)[pairs]
