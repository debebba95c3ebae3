"""The features' means in worlds that were not, such as that with everyone treated."""

from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, safe_divide
from interference_pipeline.inference.global_effect.exposure import ExposureDraws, map_chunks
from interference_pipeline.inference.global_effect.exposure_model import ExposureModel
from interference_pipeline.inference.global_effect.sample import Sample
from interference_pipeline.networks.features import NetworkExposure


class Counterfactuals:
    """Contrasts: each modelled feature's mean in some world, less its 0 with nobody treated."""

    def __init__(self, setting: ExposureModel, sample: Sample) -> None:
        self.setting, self.sample = setting, sample
        self._features = list(sample.catalogue.modelled.values())
        # A form depends on a unit only through its degree, so traits are added up by degree once.
        degree = setting.graph.degree[setting.averaged]
        units = np.bincount(degree)
        self.degrees = np.flatnonzero(units)
        self.units = units[self.degrees]
        self._totals = {
            name: np.bincount(degree, trait[setting.averaged])[self.degrees].astype(float)
            for name, trait in sample.traits.items()
        }

    def uniform(self, own: float, share: float, among: Bools | None = None) -> Floats:
        """All units have this variant and share of treated neighbours. `among` picks degrees."""
        kept = np.ones(len(self.degrees), bool) if among is None else among
        reached = np.where(self.degrees > 0, share, 0.0)
        exposure = NetworkExposure(
            np.full(len(reached), own), reached, reached, reached, self.degrees
        )
        sums = [
            dot(form(exposure)[kept], self._totals[trait][kept]) for form, trait in self._features
        ]
        return safe_divide(np.array(sums), self.units[kept].sum())

    @cached_property
    def everyone(self) -> Floats:
        return self.uniform(1, 1)

    def only(self, treated: Bools) -> Floats:
        exposures = ExposureDraws.under(self.setting.graph, treated[:, None])
        return self._means(exposures, np.flatnonzero(self.setting.averaged))

    @cached_property
    def as_run(self) -> Floats:
        """Over the measured units."""
        return self._means(self.sample.redrawn, self.sample.units)

    @property
    def sizes(self) -> Floats:
        """How large each feature gets. The level is standardized, so its mean would not say."""
        return np.where([trait == "level" for _, trait in self._features], 1, self.everyone)

    def _means(self, exposures: ExposureDraws, units: Ints) -> Floats:
        def add_up(pieces: list[Ints]) -> Floats:
            features = (self.sample.modelled(exposures, piece) for piece in pieces)
            return np.array([values.sum(axis=1, dtype=float) for values in features])

        sums = np.concatenate(map_chunks(add_up, units, exposures.draws))
        return np.asarray(sums.sum(axis=0) / len(units))
