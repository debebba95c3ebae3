"""The features' means under assignments that did not happen, such as treating everyone."""

from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, safe_divide
from interference_pipeline.inference.global_effect.exposure import ExposureDraws, map_chunks
from interference_pipeline.inference.global_effect.exposure_model import ExposureModel
from interference_pipeline.inference.global_effect.sample import Sample
from interference_pipeline.networks.features import NetworkExposure


class Counterfactuals:
    """Gives each modelled feature's mean under an assignment. All are 0 if nobody is treated."""

    def __init__(self, model: ExposureModel, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self._features = list(sample.features.modelled.values())
        # A form depends on a unit only through its degree, so covariates are summed by degree.
        degree = model.network.degree[model.averaged]
        units = np.bincount(degree)
        self.degrees = np.flatnonzero(units)
        self.units = units[self.degrees]
        self._totals = {
            name: np.bincount(degree, covariate[model.averaged])[self.degrees].astype(float)
            for name, covariate in sample.covariates.items()
        }

    def uniform(self, own: float, share: float, among: Bools | None = None) -> Floats:
        """The means if all units have this variant and treated share. `among` selects degrees."""
        kept = np.ones(len(self.degrees), bool) if among is None else among
        reached = np.where(self.degrees > 0, share, 0.0)
        exposure = NetworkExposure(
            np.full(len(reached), own), reached, reached, reached, self.degrees
        )
        sums = [
            dot(form(exposure)[kept], self._totals[covariate][kept])
            for form, covariate in self._features
        ]
        return safe_divide(np.array(sums), self.units[kept].sum())

    @cached_property
    def everyone(self) -> Floats:
        return self.uniform(1, 1)

    def only(self, treated: Bools) -> Floats:
        """The means if exactly these units are treated."""
        exposures = ExposureDraws.under(self.model.network, treated[:, None])
        return self._means(exposures, np.flatnonzero(self.model.averaged))

    @cached_property
    def as_run(self) -> Floats:
        """The means in the real experiment, over the measured units."""
        return self._means(self.sample.redrawn, self.sample.units)

    @property
    def sizes(self) -> Floats:
        """How large each feature gets. The baseline is standardized, so its mean would not say."""
        return np.where(
            [covariate == "baseline" for _, covariate in self._features], 1, self.everyone
        )

    def _means(self, exposures: ExposureDraws, units: Ints) -> Floats:
        def add_up(pieces: list[Ints]) -> Floats:
            features = (self.sample.modelled(exposures, piece) for piece in pieces)
            return np.array([values.sum(axis=1, dtype=float) for values in features])

        sums = np.concatenate(map_chunks(add_up, units, exposures.draws))
        return np.asarray(sums.sum(axis=0) / len(units))
