"""The features' means under assignments that were not run, such as a launch to everyone."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, group_sums, safe_divide
from interference_pipeline.choices import OneWay
from interference_pipeline.design.cells import CONTROL, TREATMENT
from interference_pipeline.inference.global_effect.exposure import ExposureDraws, map_chunks
from interference_pipeline.inference.global_effect.exposure_classes import ExposureClasses
from interference_pipeline.inference.global_effect.exposure_model import ExposureModel
from interference_pipeline.inference.global_effect.sample import Sample


class Counterfactuals:
    """Gives each modelled feature's mean under an assignment. All are 0 if nobody is treated.

    Covariates are summed by class of exposure. `degrees` and `units` give each class's degree and
    size. With a `segment`, the means are over its units alone.
    """

    def __init__(self, model: ExposureModel, sample: Sample, segment: Bools | None = None) -> None:
        self.model, self.sample = model, sample
        self.averaged = model.averaged if segment is None else model.averaged & segment
        self._terms = list(sample.features.modelled.values())
        key, self.degrees = self._classes.of_unit, self._classes.at_launch.degree
        key = key if segment is None else key[segment[model.averaged]]
        self.units = np.bincount(key, minlength=len(self.degrees))
        self._totals = {
            name: group_sums(key, sample.covariates[name][self.population], len(self.degrees))
            for name in {term.covariate for term in self._terms}
        }

    @property
    def population(self) -> Bools:
        """The units that the means are taken over."""
        return self.averaged

    def of_segment(self, segment: Bools) -> "Counterfactuals":
        """The same regression on these units alone. All neighbours still reach them."""
        model, units = self.model, self.sample.units
        creators = model.network.creators(model.averaged & segment)
        sample = replace(self.sample, units=units[segment[units]], creators=creators)
        return Counterfactuals(model, sample, segment)

    def uniform(
        self, variant: float, share: float, among: Bools | None = None, only: OneWay | None = None
    ) -> Floats:
        """The means if all units have this variant and treated share.

        `among` selects classes. With `only`, just the neighbours in that direction are treated.
        """
        among = np.ones(len(self.degrees), bool) if among is None else among
        exposure = self._classes.exposure(variant, share, only)
        sums = [dot(f.of(exposure)[among], self._totals[f.covariate][among]) for f in self._terms]
        return safe_divide(np.array(sums), self.units[among].sum())

    def spillover(
        self, up_to: float = 1, among: Bools | None = None, only: OneWay | None = None
    ) -> Floats:
        """The contrast for treating `up_to` of a unit's neighbours, averaged over its variant."""
        by_variant = [
            self.uniform(z, up_to, among, only) - self.uniform(z, 0, among)
            for z in (CONTROL, TREATMENT)
        ]
        return np.asarray(np.mean(by_variant, axis=0))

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
    def _classes(self) -> ExposureClasses:
        return self.model.classes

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


def uniformly(variant: float, share: float, only: OneWay | None = None) -> Scenario:
    """The scenario in which every unit has this variant, and this share of treated neighbours."""
    return lambda means: means.uniform(variant, share, only=only)


def launched_to(treated: Bools | None) -> Scenario:
    """The scenario in which exactly these units are treated, or with None, everyone."""
    return lambda means: means.everyone if treated is None else means.only(treated)


NOBODY = uniformly(0, 0)
