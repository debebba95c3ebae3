"""One metric fitted on an experiment's exposures, and what the fit says of worlds that were not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, quotient
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import UNIT_ARM
from interference_pipeline.graph.adjacency import Graph
from interference_pipeline.graph.cohesion import share_inside
from interference_pipeline.inference.launch.averaging import Fit, Likelihood, average_models
from interference_pipeline.inference.launch.exposure import Exposures, Redrawn
from interference_pipeline.inference.launch.features import FORMS, MODELLED, Exposure, Traits
from interference_pipeline.inference.launch.moments import Sample, moments_of

MOST_GROUPS = 256
LARGE_STRATUM = 200


@dataclass(frozen=True)
class Setting:
    """An experiment on its graph. Every metric shares the work that is done here."""

    graph: Graph
    measured: Assignment
    """Units without an outcome are outside it."""
    randomized: Assignment
    """Every known variant, in the strata and arms by which it was drawn."""
    averaged: Bools
    """The units that an effect is the mean over."""
    seed: int

    @cached_property
    def redrawn(self) -> Redrawn:
        return Redrawn.of(self.graph, self.randomized, self.seed)

    def sample(self, y: Floats, baselines: Sequence[Floats]) -> Sample:
        """All are standardized. Effects may grow with the last of the baselines."""
        traits = self._traits._replace(level=baselines[-1]) if baselines else self._traits
        controls = [traits.one, traits.degree, traits.root_degree, traits.few_friends]
        controls += [traits.isolated, *baselines]
        if baselines:
            controls.append(self.graph.neighbour_mean(baselines[0]))
        if len(self.measured.stratum_weights) > 1:
            controls.append(self._stratum_means(y))
        units = np.flatnonzero(self.measured.taking_part)
        return Sample(units, self._group, traits, controls, self.redrawn)

    def standardized(self, values: Floats) -> Floats:
        """From the measured units to all of the graph's. The others stand at the mean, 0."""
        everyone = np.zeros(self.graph.units)
        if np.ptp(values):
            everyone[self.measured.taking_part] = (values - values.mean()) / values.std()
        return everyone

    def _centred(self, values: Floats, known: Bools) -> Floats:
        """Over the measured units that it is known for. The others stand at the mean, 0."""
        known = known & self.measured.taking_part
        return np.where(known, values - quotient(values[known].sum(), known.sum()), 0)

    def _stratum_means(self, y: Floats) -> Floats:
        """Of large strata alone: a small one's mean would take its own spillover with it."""
        stratum, part = self.measured.stratum_of_unit, self.measured.taking_part
        units = np.bincount(stratum, part)
        means = quotient(np.bincount(stratum, y), units)
        return np.where(units >= LARGE_STRATUM, means, 0)[stratum]

    @cached_property
    def _group(self) -> Ints:
        clusters = self.measured.participants.cluster
        group = np.zeros(self.graph.units, np.int32)
        group[self.measured.taking_part] = clusters % MOST_GROUPS
        return group

    @cached_property
    def _traits(self) -> Traits:
        graph, drawn = self.graph, self.measured
        degree = graph.degree / graph.degree.mean()
        in_unit_arm = drawn.arm_of_unit == UNIT_ARM
        sizes = drawn.cell_sizes[:, UNIT_ARM]
        weight = drawn.stratum_weights * quotient(sizes.sum(axis=1), sizes.prod(axis=1))
        unit_arm = np.zeros(graph.units)
        unit_arm[in_unit_arm] = weight[drawn.stratum_of_unit[in_unit_arm]] * in_unit_arm.sum()
        chance = self.randomized.chance
        spread = chance * (1 - chance)
        precision = quotient(1.0, spread)
        traits = Traits(
            one=np.ones(graph.units),
            degree=degree,
            root_degree=np.sqrt(degree),
            few_friends=1 / (1 + graph.degree),
            isolated=(graph.degree == 0).astype(float),
            friends_popularity=graph.neighbour_mean(np.sqrt(degree)),
            kept_in=self._centred(share_inside(graph, drawn.cluster), graph.degree > 0),
            lopsided=quotient(self._centred(precision, spread > 0), precision.mean()),
            expected_share=self._centred(graph.neighbour_mean(chance), graph.degree > 0),
            level=np.zeros(graph.units),
            unit_arm=unit_arm,
        )
        return Traits(*(trait.astype(np.float32) for trait in traits))


class Worlds:
    """Contrasts: each modelled feature's mean in some world, less its 0 with nobody treated."""

    def __init__(self, setting: Setting, sample: Sample) -> None:
        self.setting, self.sample = setting, sample
        # A form depends on a unit only through its degree, so traits are added up by degree once.
        degree = setting.graph.degree[setting.averaged]
        units = np.bincount(degree)
        self.degrees = np.flatnonzero(units)
        self.units = units[self.degrees]
        of_all = {id(trait): trait for trait in self._traits()}
        totals = {
            key: np.bincount(degree, trait[setting.averaged])[self.degrees]
            for key, trait in of_all.items()
        }
        self._totals = [totals[id(trait)] for trait in self._traits()]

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


@dataclass(frozen=True)
class Outcome:
    """One number per unit, fitted. The fit is of `y`, which is the outcome standardized."""

    y: Floats
    mean: float
    scale: float
    fit: Fit

    def given(self, feature: str) -> "Outcome":
        return replace(self, fit=self.fit.given(feature))


def fit_outcome(worlds: Worlds, values: Floats) -> Outcome | None:
    """None if the outcome does not vary, or the draw does not vary anyone's neighbours."""
    if not np.ptp(values):
        return None
    y = worlds.setting.standardized(values)
    likelihood = Likelihood.of(moments_of(worlds.sample, y))
    if not likelihood.sees_neighbours:
        return None
    fit = average_models(likelihood, worlds.sizes)
    return Outcome(y, float(values.mean()), float(values.std()), fit)
