"""How well a design would measure the launch effect: the analysis, run on untreated outcomes."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import scipy

from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.contrast import Contrast
from interference_pipeline.inference.estimands import ESTIMATORS
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.global_effect.effect import FittedMetric
from interference_pipeline.inference.metric_fit import MetricFit
from interference_pipeline.inference.outcomes import Outcomes, Untestable, prepare_outcomes
from interference_pipeline.inference.result import Interval
from interference_pipeline.inference.verdicts import POWER
from interference_pipeline.networks.base import Network
from interference_pipeline.record import Record
from interference_pipeline.spec import Analysis


class LaunchPower(Record):
    """How precisely a design measures the launch effect, in the metric's units."""

    std_error: float
    detectable: float
    """The minimum detectable effect: the launch effect that is found with 80% power."""
    relative: float | None
    """`detectable` as a share of the baseline mean."""

    @classmethod
    def of(cls, launches: Sequence[Interval], mean: float) -> "LaunchPower":
        """The mean precision of these estimates, of a metric with this `mean`."""
        std_error = float(np.mean([launch.std_error for launch in launches]))
        margin = np.mean([launch.high - launch.estimate for launch in launches])
        detectable = float(margin + scipy.special.ndtri(POWER) * std_error)
        relative = detectable / abs(mean) if mean else None
        return cls(std_error=std_error, detectable=detectable, relative=relative)

    def times(self, factor: float) -> "LaunchPower":
        return LaunchPower(
            std_error=self.std_error * factor,
            detectable=self.detectable * factor,
            relative=self.relative and self.relative * factor,
        )


def launch_power(
    network: Network,
    draws: Sequence[Assignment],
    contrast: Contrast,
    outcomes: Outcomes,
    analysis: Analysis,
    mean: float,
) -> LaunchPower | None:
    """The mean precision over one or more draws; None if any of them gives no launch effect."""
    settings = analysis.model_copy(update={"adjust": "regression", "redraws": 0})
    launches = []
    for assignment in draws:
        try:
            fit = MetricFit(ExperimentData(assignment, settings, network, contrast), outcomes)
        except Untestable:
            return None
        if not (launch := ESTIMATORS["launch"](fit)):
            return None
        launches.append(launch)
    return LaunchPower.of(launches, mean)


def null_spillover(
    network: Network, draws: Sequence[Assignment], outcomes: Outcomes
) -> Estimate | None:
    """A γ of 0, with the typical variance and degrees of freedom of the launch effect's fit.

    In a network without explicit edges, that fit gives the test of interference.
    """
    precisions = []
    for assignment in draws:
        model = ExperimentData(assignment, network=network).exposure_model
        assert model
        with suppress(Untestable):
            if fit := FittedMetric.of(model, prepare_outcomes(outcomes, assignment, "regression")):
                spillover = fit.linear_spillover
                precisions.append((spillover.variance, spillover.df))
    return Estimate(0, *map(float, np.mean(precisions, axis=0))) if precisions else None
