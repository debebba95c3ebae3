"""The three jobs. Launch is an op, so that "Materialize all" can never do it."""

from typing import Any

import dagster as dg
from pydantic import Field

from interference_pipeline.lifecycle.operations.launch import launch
from interference_pipeline.lifecycle.runner import materialize
from interference_pipeline.lifecycle.stages import DESIGN, LIFECYCLE, report
from interference_pipeline.orchestration.partitions import experiments, register_launches
from interference_pipeline.orchestration.resources import Workspace

design_experiment = dg.define_asset_job(
    "design_experiment",
    selection=[stage.name for stage in DESIGN],
    description=(
        "Cluster, stratify, assign and check balance. Safe to repeat; after launch it changes "
        "nothing."
    ),
)
analyze_experiment = dg.define_asset_job(
    "analyze_experiment",
    selection=[stage.name for stage in LIFECYCLE if stage not in DESIGN],
    description="Read the outcomes of a launched experiment, test them and write the report.",
)


class LaunchConfig(dg.Config):
    version: str | None = Field(default=None, description="Refuse any assignment but this version.")
    force: bool = Field(default=False, description="Launch although the balance check failed.")


@dg.op
def pin_design(
    context: dg.OpExecutionContext, config: LaunchConfig, workspace: Workspace
) -> dg.Output[None]:
    """Pin the stored design for good, and write the hand-off files."""
    if not context.has_partition_key:
        raise dg.Failure("Choose the experiment to launch: it is this job's partition.")
    with workspace.running(context.partition_key, context.run_id) as run:
        warnings = launch(run, config.version, config.force)
        version, exports = run.store.current_id("arm_assignments"), run.home.exports(run.name)
        register_launches(context.instance, run.home)
    with workspace.running(context.partition_key, context.run_id) as run:
        materialize(run, report.STAGE, workspace.engines)
    for warning in warnings:
        context.log.warning(warning)
    shown: dict[str, Any] = {
        "version": version,
        "exports": dg.MetadataValue.path(exports),
        "warnings": dg.MetadataValue.json(warnings),
    }
    return dg.Output(None, metadata=shown)


@dg.job(partitions_def=experiments)
def launch_experiment() -> None:
    """The point of no return: from here on nothing can change who is treated."""
    pin_design()
