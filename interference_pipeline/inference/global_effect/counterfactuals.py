"""The features' means under assignments that were not run, such as a launch to everyone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, group_sums, safe_divide
from interference_pipeline.inference.global_effect.exposure import ExposureDraws, map_chunks
from interference_pipeline.inference.global_effect.exposure_model import ExposureModel
from interference_pipeline.inference.global_effect.sample import Sample
from interference_pipeline.networks.features import NetworkExposure


class Counterfactuals:
    """Gives each modelled feature's mean under an assignment. All are 0 if nobody is treated.

    Units with the same exposure in `uniform` form one class, and covariates are summed by class.
    Here a class is a degree. `degrees` and `units` give each class's degree and size.
    """

    def __init__(self, model: ExposureModel, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self._terms = list(sample.features.modelled.values())
        key = self._class_keys
        units = np.bincount(key)
        classes = np.flatnonzero(units)
        self.units = units[classes]
        self.degrees = np.zeros(len(units), int)
        self.degrees[key] = model.network.degree[self.population]
        self.degrees = self.degrees[classes]
        self._totals = {
            name: group_sums(key, sample.covariates[name][self.population])[classes]
            for name in {term.covariate for term in self._terms}
        }

    @property
    def population(self) -> Bools:
        """The units that the means are taken over."""
        return self.model.averaged

    def uniform(self, variant: float, share: float, among: Bools | None = None) -> Floats:
        """The means if all units have this variant and treated share. `among` selects classes."""
        among = np.ones(len(self.degrees), bool) if among is None else among
        exposure = self._class_exposure(variant, share)
        sums = [dot(f.form(exposure)[among], self._totals[f.covariate][among]) for f in self._terms]
        return safe_divide(np.array(sums), self.units[among].sum())

    @cached_property
    def everyone(self) -> Floats:
        """The means if everyone is treated."""
        return self.uniform(1, 1)

    def only(self, treated: Bools) -> Floats:
        """The means if exactly these units are treated."""
        return self._means(self._exposure_under(treated), np.flatnonzero(self.population))

    def sources(self, treated: Bools | None) -> Bools | None:
        """The units that have an effect if these are treated. None stands for everyone."""
        return treated

    @cached_property
    def as_run(self) -> Floats:
        """The means in the real experiment, over the measured units."""
        return self._means(self.sample.redrawn, self.sample.units)

    @property
    def sizes(self) -> Floats:
        """How large each feature gets at launch."""
        by_baseline = [term.covariate == "baseline" for term in self._terms]
        return np.where(by_baseline, self._baseline_size, self.everyone)

    @property
    def _baseline_size(self) -> float:
        """The size that stands in for the baseline's features, whose mean is about 0."""
        return 1

    @property
    def _class_keys(self) -> Ints:
        """A number for the class of each unit of the population, which rises with the degree."""
        return self.model.network.degree[self.population]

    def _class_exposure(self, variant: float, share: float) -> NetworkExposure:
        shares = np.where(self.degrees > 0, share, 0.0)
        return NetworkExposure(np.full(len(shares), variant), shares, shares, shares, self.degrees)

    def _exposure_under(self, treated: Bools) -> ExposureDraws:
        return ExposureDraws.under(self.model.network, treated[:, None])

    def _means(self, exposures: ExposureDraws, units: Ints) -> Floats:
        def add_up(pieces: list[Ints]) -> Floats:
            features = (self.sample.modelled(exposures, piece) for piece in pieces)
            return np.array([values.sum(axis=1, dtype=float) for values in features])

        sums = np.concatenate(map_chunks(add_up, units, exposures.draws))
        return np.asarray(sums.sum(axis=0) / len(units))


Scenario = Callable[[Counterfactuals], Floats]
"""An assignment that was not run, as the function that gives any fit's features' means under it."""


def uniformly(variant: float, share: float) -> Scenario:
    """The scenario in which every unit has this variant, and this share of treated neighbours."""
    return lambda means: means.uniform(variant, share)


def launched_to(treated: Bools | None) -> Scenario:
    """The scenario in which exactly these units are treated, or with None, everyone."""
    return lambda means: means.everyone if treated is None else means.only(treated)


NOBODY = uniformly(0, 0)
