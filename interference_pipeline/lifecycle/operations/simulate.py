"""The stored design, tried on made-up outcomes. Nothing is written."""

import numpy as np

from interference_pipeline.arrays import random_stream
from interference_pipeline.design.cells import CONTROL
from interference_pipeline.engines.base import Engine
from interference_pipeline.errors import InputError
from interference_pipeline.inference.outcomes import MetricValues, Outcomes
from interference_pipeline.inference.result import Result
from interference_pipeline.inputs.limits import METRIC_VALUE
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stages import arm_assignments, graph_snapshot
from interference_pipeline.lifecycle.stages.interference_test import trial_of
from interference_pipeline.simulation.outcomes import Truth, linear_response


def simulate_result(
    run: Run, engine: Engine, *, direct: float, spillover: float, noise: float, seed: int
) -> tuple[Result, Truth]:
    """Outcomes follow the linear model, with independent normal noise."""
    if not (0 < noise < METRIC_VALUE and np.all(np.abs([direct, spillover]) < METRIC_VALUE)):
        raise InputError(
            "--direct and --spillover must be finite numbers, and --noise one above 0."
        )
    analysis = run.spec.analysis.model_copy(update={"adjust": "none", "tolerance": None})
    snapshot = graph_snapshot.STAGE.current(run.store).version
    trial = trial_of(snapshot, arm_assignments.STAGE.current(run.store), analysis, engine)
    assert trial.graph and trial.contrast
    y = linear_response(trial.graph, trial.drawn, direct, spillover)
    y = y + random_stream(seed, "rehearsal", trial.seed).normal(0, noise, len(y))
    # A made-up level would give percentages that mean nothing. A control mean of 0 gives none.
    y -= y[trial.drawn.arm_and_variant == 2 * trial.drawn.lead_arm + CONTROL].mean()
    result = _without_percentages(trial.test(Outcomes(MetricValues(y))))
    return result, Truth.of(direct, spillover, trial.contrast)


def _without_percentages(result: Result) -> Result:
    """A launch's are of the mean with nobody treated, which spillover moves away from 0."""
    if not result.effects:
        return result
    blank = dict.fromkeys(("relative", "relative_low", "relative_high"))
    effects = {name: found.model_copy(update=blank) for name, found in result.effects if found}
    return result.model_copy(update={"effects": result.effects.model_copy(update=effects)})
