"""The stored design's clusters, split between the arms in other ways. Nothing is written."""

from interference_pipeline.engines.base import Engine
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stages import arm_assignments, pre_period_balance
from interference_pipeline.lifecycle.stages._planning import baselines_of, planner_of
from interference_pipeline.simulation.planning import Split


def compare_splits(run: Run, engine: Engine) -> tuple[list[Split], list[str]]:
    """And what they assume."""
    balance = pre_period_balance.STAGE.current(run.store)
    inputs = {
        asset: run.store.open(asset, v) for asset, v in balance.version.manifest.inputs.items()
    }
    baselines = baselines_of(inputs, balance.settings)
    assignment = inputs[arm_assignments.STAGE.name]
    planner = planner_of(inputs, balance.settings, engine, baselines, assignment=assignment)
    cluster = tables.column(assignment, "cluster_id")
    return planner.splits(cluster), planner.assumptions
