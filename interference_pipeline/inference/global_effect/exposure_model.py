"""An experiment on its graph: who is measured, and what is known of each unit."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, safe_divide
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference.global_effect.exposure import ExposureDraws
from interference_pipeline.inference.global_effect.sample import Sample
from interference_pipeline.inference.outcomes import MetricValues
from interference_pipeline.networks.features import GRAPH_FEATURES, Covariates, FeatureSet
from interference_pipeline.networks.market import Network
from interference_pipeline.networks.stats import share_inside

MOST_GROUPS = 256
"""So that a group fits in a byte."""
LARGE_STRATUM = 200


@dataclass(frozen=True)
class ExposureModel:
    """Every metric shares the work that is done here."""

    graph: Network
    measured: Assignment
    """Units without an outcome are outside it."""
    randomized: Assignment
    """Every known variant, in the strata and arms by which it was drawn."""
    averaged: Bools
    """The units that an effect is the mean over."""
    seed: int

    catalogue: ClassVar[FeatureSet] = GRAPH_FEATURES

    @cached_property
    def redrawn(self) -> ExposureDraws:
        return ExposureDraws.redrawn(self.graph, self.randomized, self.seed)

    def sample(self, values: Floats, now: MetricValues, before: MetricValues | None) -> Sample:
        """For `values`, which stand for the metric `now`. Effects may grow with its baseline."""
        baselines = self._baselines(before)
        traits = self._traits | ({"level": baselines[-1]} if baselines else {})
        names = "one", "degree", "root degree", "few friends", "isolated"
        controls = [*(traits[name] for name in names), *baselines]
        if baselines:
            controls.append(self.graph.neighbour_mean(baselines[0]).astype(np.float32))
        if len(self.measured.stratum_weights) > 1:
            controls.append(self._stratum_means(self.standardized(values)).astype(np.float32))
        return self._sample(traits, controls)

    def _sample(
        self, traits: Covariates, controls: list[Floats], steadying: Floats | None = None
    ) -> Sample:
        units = np.flatnonzero(self.measured.taking_part)
        return Sample(units, self._group, traits, controls, self.redrawn, self.catalogue, steadying)

    def _baselines(self, before: MetricValues | None) -> list[Floats]:
        """Standardized. A ratio has its denominator too."""
        parts = [] if before is None else [before.pooled(), before.per]
        return [self.standardized(part).astype(np.float32) for part in parts if part is not None]

    def standardized(self, values: Floats) -> Floats:
        """From the measured units to all of the graph's. The others stand at the mean, 0."""
        everyone = np.zeros(self.graph.units)
        if np.ptp(values):
            everyone[self.measured.taking_part] = (values - values.mean()) / values.std()
        return everyone

    def _centred(self, values: Floats, known: Bools) -> Floats:
        """Over the measured units that it is known for. The others stand at the mean, 0."""
        known = known & self.measured.taking_part
        return np.where(known, values - safe_divide(values[known].sum(), known.sum()), 0)

    def _stratum_means(self, y: Floats) -> Floats:
        """Of large strata alone: a small one's mean would take its own spillover with it."""
        stratum, part = self.measured.stratum_of_unit, self.measured.taking_part
        units = np.bincount(stratum, part)
        means = safe_divide(np.bincount(stratum, y), units)
        return np.where(units >= LARGE_STRATUM, means, 0)[stratum]

    @cached_property
    def _group(self) -> Ints:
        clusters = self.measured.participants.cluster
        group = np.zeros(self.graph.units, np.uint8)
        group[self.measured.taking_part] = clusters % MOST_GROUPS
        return group

    @cached_property
    def _traits(self) -> dict[str, Floats]:
        graph = self.graph
        degree = graph.degree / graph.degree.mean()
        traits = {
            "degree": degree,
            "root degree": np.sqrt(degree),
            "few friends": 1 / (1 + graph.degree),
            "isolated": graph.degree == 0,
            "friends' popularity": graph.neighbour_mean(np.sqrt(degree)),
            "level": np.zeros(graph.units),
        }
        return self._of_the_design | {name: v.astype(np.float32) for name, v in traits.items()}

    @cached_property
    def _of_the_design(self) -> dict[str, Floats]:
        graph, drawn = self.graph, self.measured
        in_lead_arm = drawn.arm_of_unit == drawn.lead_arm
        sizes = drawn.cell_sizes[:, drawn.lead_arm]
        weight = drawn.stratum_weights * safe_divide(sizes.sum(axis=1), sizes.prod(axis=1))
        lead_arm = np.zeros(graph.units)
        lead_arm[in_lead_arm] = weight[drawn.stratum_of_unit[in_lead_arm]] * in_lead_arm.sum()
        chance = self.randomized.chance
        spread = chance * (1 - chance)
        precision = safe_divide(1.0, spread)
        traits = {
            "one": np.ones(graph.units),
            # The share of its neighbours that are in its own cluster.
            "kept in": self._centred(share_inside(graph, drawn.cluster), graph.degree > 0),
            # 1/(p(1 − p)) for its chance p of treatment. 0 if all have one chance.
            "lopsided": safe_divide(self._centred(precision, spread > 0), precision.mean()),
            # Its neighbours' mean chance of treatment.
            "expected share": self._centred(graph.neighbour_mean(chance), graph.degree > 0),
            # Its weight in the lead arm's effect.
            "lead arm": lead_arm,
        }
        return {name: trait.astype(np.float32) for name, trait in traits.items()}
