"""An experiment on its graph: who is measured, and what is known of each unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, quotient
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.graph.adjacency import Graph
from interference_pipeline.graph.cohesion import share_inside
from interference_pipeline.inference.launch.exposure import Redrawn
from interference_pipeline.inference.launch.features import Traits
from interference_pipeline.inference.launch.moments import Sample

MOST_GROUPS = 256
LARGE_STRATUM = 200


@dataclass(frozen=True)
class Setting:
    """Every metric shares the work that is done here."""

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
        in_lead_arm = drawn.arm_of_unit == drawn.lead_arm
        sizes = drawn.cell_sizes[:, drawn.lead_arm]
        weight = drawn.stratum_weights * quotient(sizes.sum(axis=1), sizes.prod(axis=1))
        lead_arm = np.zeros(graph.units)
        lead_arm[in_lead_arm] = weight[drawn.stratum_of_unit[in_lead_arm]] * in_lead_arm.sum()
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
            lead_arm=lead_arm,
        )
        return Traits(*(trait.astype(np.float32) for trait in traits))
