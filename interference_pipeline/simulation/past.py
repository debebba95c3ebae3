"""An experiment on past days, on which designs can be tried because nobody was treated."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Ints, stream_seed
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.design.randomizer import assign
from interference_pipeline.design.strata import stratify
from interference_pipeline.errors import DesignError
from interference_pipeline.inference.decision import Goal
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.networks.base import Network
from interference_pipeline.simulation.effects import (
    AddedEffects,
    likely_triggers,
    metric_mean,
    winsorized_beforehand,
)
from interference_pipeline.spec import Analysis, Design


@dataclass(frozen=True)
class PastExperiment:
    """Past days, on which nobody was treated, as if an experiment had run on them."""

    network: Network
    """The network as it was known before those days."""
    metrics: Mapping[str, Outcomes]
    """Every metric on those days and before them. The first is the primary metric."""
    analysis: Analysis
    seed: int
    goals: Mapping[str, Goal] = field(default_factory=dict)
    trigger_rate: float | None = None
    """The share of units that are expected to reach the feature, if not all."""

    @property
    def primary(self) -> str:
        return next(iter(self.metrics))

    @cached_property
    def outcomes(self) -> Outcomes:
        """The primary metric, ready for effects to be added."""
        return winsorized_beforehand(self.metrics[self.primary])

    @property
    def mean(self) -> float:
        """The primary metric's mean; 0 if that is arbitrary."""
        return metric_mean(self.outcomes.during) if self.outcomes.has_natural_zero else 0

    @cached_property
    def reached(self) -> Bools:
        """The units that would reach the feature."""
        if self.trigger_rate is None:
            return np.ones(self.network.units, bool)
        return likely_triggers(self.outcomes, self.trigger_rate, self.seed)

    def with_effects(self, effects: AddedEffects, assignment: Assignment) -> Outcomes:
        """The primary metric as it would have been under this assignment."""
        affected = (assignment.variant == TREATMENT) & self.reached
        during = effects.on(self.outcomes.during, self.network, affected)
        return replace(self.outcomes, during=during)


@dataclass(frozen=True)
class PastDesign:
    """A design on given clusters, to be drawn on the past days."""

    past: PastExperiment
    cluster: Ints
    design: Design

    def draw(self, number: int) -> ExperimentData | None:
        """The experiment with the draw of this number; None if that leaves a cell too small.

        Of several variants, the smallest is compared with the control.
        """
        past = self.past
        seed = stream_seed(past.seed, "past draw", number)
        stratum = self._stratum
        try:
            drawn = assign(self.cluster, stratum, self.design, seed)
        except DesignError:
            return None
        # The randomization p-value is a second opinion, on which no verdict or decision rests.
        analysis = past.analysis.model_copy(update={"redraws": 0, "segments": []})
        triggered = None if past.trigger_rate is None else past.reached
        code = self.design.smallest_variant
        return ExperimentData.of_variant(
            drawn, code, analysis, past.network, seed=seed, triggered=triggered
        )

    @cached_property
    def _stratum(self) -> Ints:
        past, cluster = self.past, self.cluster
        baselines = [m.winsorized(m.before).pooled() for m in past.metrics.values() if m.before]
        return stratify(past.network.cohesion(cluster), cluster, baselines, self.design, past.seed)
