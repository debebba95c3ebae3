"""The features' means in worlds that were not, such as that with everyone treated."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, quotient
from interference_pipeline.inference.launch.exposure import Exposures
from interference_pipeline.inference.launch.features import FORMS, MODELLED, Exposure, Traits
from interference_pipeline.inference.launch.moments import Sample
from interference_pipeline.inference.launch.setting import Setting


class Worlds:
    """Contrasts: each modelled feature's mean in some world, less its 0 with nobody treated."""

    def __init__(self, setting: Setting, sample: Sample) -> None:
        self.setting, self.sample = setting, sample
        # A form depends on a unit only through its degree, so traits are added up by degree once.
        degree = setting.graph.degree[setting.averaged]
        units = np.bincount(degree)
        self.degrees = np.flatnonzero(units)
        self.units = units[self.degrees]
        totals = Traits(
            *(
                np.bincount(degree, trait[setting.averaged])[self.degrees].astype(float)
                for trait in sample.traits
            )
        )
        self._totals = [feature.trait(totals) for feature in MODELLED.values()]

    def uniform(self, own: float, share: float, among: Bools | None = None) -> Floats:
        """All units have this variant and share of treated neighbours. `among` picks degrees."""
        kept = np.ones(len(self.degrees), bool) if among is None else among
        reached = np.where(self.degrees > 0, share, 0.0)
        exposure = Exposure(np.full(len(reached), own), reached, reached, reached, self.degrees)
        sums = [
            dot(feature.form(exposure)[kept], total[kept])
            for feature, total in zip(MODELLED.values(), self._totals, strict=True)
        ]
        return quotient(np.array(sums), self.units[kept].sum())

    @cached_property
    def everyone(self) -> Floats:
        return self.uniform(1, 1)

    def only(self, treated: Bools) -> Floats:
        units = np.flatnonzero(self.setting.averaged)
        exposure = Exposures.under(self.setting.graph, treated[:, None]).of(units)
        return self._means([form(exposure)[:, 0] for form in FORMS], units)

    @cached_property
    def as_run(self) -> Floats:
        """Over the measured units."""
        units = self.sample.units
        return self._means([form[units] for form in self.sample.redrawn.seen], units)

    @property
    def sizes(self) -> Floats:
        """How large each feature gets. The baseline is standardized, so its mean would not say."""
        level = self.sample.traits.level
        return np.where([trait is level for trait in self._traits()], 1, self.everyone)

    def _traits(self) -> list[Floats]:
        return [feature.trait(self.sample.traits) for feature in MODELLED.values()]

    def _means(self, forms: Sequence[Floats], units: Ints) -> Floats:
        values = (
            forms[FORMS.index(feature.form)] * trait[units]
            for feature, trait in zip(MODELLED.values(), self._traits(), strict=True)
        )
        return np.array([value.mean(dtype=float) for value in values])
