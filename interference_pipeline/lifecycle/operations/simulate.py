"""Trying the stored design on made-up outcomes, or with other splits. Nothing is written."""

import numpy as np

from interference_pipeline.arrays import random_stream
from interference_pipeline.design.cells import CONTROL, cell_of
from interference_pipeline.engines.base import Engine
from interference_pipeline.errors import InputError
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.decision import Goal, with_decision
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.result import Result
from interference_pipeline.inputs.limits import METRIC_VALUE
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import (
    arm_assignments,
    graph_snapshot,
    pre_period_balance,
)
from interference_pipeline.lifecycle.stages._planning import baselines_of, planner_of
from interference_pipeline.lifecycle.stages.interference_test import (
    edited_direction,
    experiments_of,
)
from interference_pipeline.simulation.effects import AddedEffects
from interference_pipeline.simulation.outcomes import Truth, linear_response
from interference_pipeline.simulation.planning import Split


def simulate_result(
    run: RunContext, engine: Engine, effects: AddedEffects, *, noise: float, seed: int
) -> tuple[Result, Truth]:
    """The result and the truth, for outcomes from the linear model with i.i.d. normal noise.

    Of several variants, the smallest gets the effects and is analyzed.
    """
    direct, spillover = effects.direct.size, effects.spillover.size
    if not (0 < noise < METRIC_VALUE and np.all(np.abs([direct, spillover]) < METRIC_VALUE)):
        raise InputError(
            "--direct and --spillover must be finite numbers, and --noise one above 0."
        )
    analysis = run.spec.analysis.model_copy(
        update={"adjust": "none", "tolerance": None, "segments": []}
    )
    snapshot = graph_snapshot.STAGE.current(run.store).version
    design = arm_assignments.STAGE.current(run.store)
    experiments = list(experiments_of(snapshot, design, analysis, engine, edited_direction(run)))
    experiment = experiments[design.settings.design.as_design().smallest_variant - 1]
    assert experiment.network and experiment.contrast
    assignment = experiment.assignment
    y = linear_response(experiment.network, assignment, direct, spillover)
    y = y + random_stream(seed, "rehearsal", experiment.seed).normal(0, noise, len(y))
    y -= y[assignment.cell_of_unit == cell_of(assignment.lead_arm, CONTROL)].mean()
    outcomes = Outcomes(MetricValues(y), has_natural_zero=False)
    goal = Goal(better=run.spec.metrics[run.spec.primary].better if run.spec.primary else "higher")
    result = analyze_metric(experiment, outcomes, goal=goal)
    return with_decision({"outcome": result}, []), Truth.of(direct, spillover, experiment.contrast)


def compare_splits(run: RunContext, engine: Engine) -> tuple[list[Split], list[str]]:
    """Each split's precision, and the assumptions that those figures rest on."""
    balance = pre_period_balance.STAGE.current(run.store)
    input_ids = balance.version.manifest.inputs
    inputs = {asset: run.store.open(asset, version) for asset, version in input_ids.items()}
    baselines = baselines_of(inputs, balance.settings)
    assignment = inputs[arm_assignments.STAGE.name]
    planner = planner_of(inputs, balance.settings, engine, baselines, assignment_version=assignment)
    cluster = tables.column(assignment, "cluster_id")
    return planner.splits(cluster), planner.assumptions
