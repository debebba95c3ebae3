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
    std_errors, margins = [], []
    for assignment in draws:
        try:
            fit = MetricFit(ExperimentData(assignment, settings, network, contrast), outcomes)
        except Untestable:
            return None
        if not (launch := ESTIMATORS["launch"](fit)):
            return None
        std_errors.append(launch.std_error)
        margins.append(launch.high - launch.estimate)
    std_error = float(np.mean(std_errors))
    detectable = float(np.mean(margins) + scipy.special.ndtri(POWER) * std_error)
    relative = detectable / mean if mean else None
    return LaunchPower(std_error=std_error, detectable=detectable, relative=relative)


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
