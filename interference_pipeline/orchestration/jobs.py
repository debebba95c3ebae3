"""The four jobs. Launch is an op, so that "Materialize all" can never do it."""

import glob
import os
from pathlib import Path
from typing import Any

import dagster as dg
from pydantic import Field

from interference_pipeline.errors import InterferenceError
from interference_pipeline.lifecycle.operations.create import create_experiment
from interference_pipeline.lifecycle.operations.launch import launch, what_it_freezes
from interference_pipeline.lifecycle.operations.overlap import overlaps
from interference_pipeline.lifecycle.operations.post_run import LAUNCH
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.runner import materialize
from interference_pipeline.lifecycle.stage import AnyStage
from interference_pipeline.lifecycle.stages import DESIGN, LIFECYCLE, report
from interference_pipeline.orchestration import metadata
from interference_pipeline.orchestration.partitions import register_experiments, register_launches
from interference_pipeline.orchestration.resources import as_step_failure, workspace_of
from interference_pipeline.orchestration.site import Site

STARTED_IN = "INTERFERENCE_STARTED_IN"
"""The variable that holds the folder in which `interference ui` was typed."""
EXECUTOR = dg.in_process_executor
"""The jobs' executor. A process for each step would spend most of a run on imports."""


def all_jobs(site: Site) -> list[Any]:
    """The jobs that create, design, launch and analyze an experiment."""
    design = "Cluster, stratify, assign and check balance. After launch it changes nothing."
    analyze = "Read the outcomes of a launched experiment, test them and write the report."
    return [
        _new_experiment_job(site),
        _asset_job(site, "design_experiment", DESIGN, design),
        _launch_job(site),
        _asset_job(site, "analyze_experiment", [s for s in LIFECYCLE if s not in DESIGN], analyze),
    ]


def _asset_job(site: Site, name: str, stages: list[AnyStage], description: str) -> Any:
    assets = dg.AssetSelection.assets(*(site.key(stage.name) for stage in stages)).without_checks()
    name = site.public_name(name)
    return dg.define_asset_job(name, assets, description=description, executor_def=EXECUTOR)


def _op_options(site: Site) -> dict[str, Any]:
    """The arguments of `dg.op` for an op that uses the workspace and has no output to store."""
    out = dg.Out(dg.Nothing, io_manager_key=site.scoped_name("no_storage"))
    return {"required_resource_keys": {site.scoped_name("workspace")}, "out": out}


NEW_FILE_CONFIG = {
    "name": dg.Field(str, description="Up to 64 letters, digits, _ and -."),
    "graph": dg.Field(
        str, is_required=False, description="The edge list's path: absolute, or within the home."
    ),
    "activity": dg.Field(
        str,
        is_required=False,
        description="A row per unit and day, or per event. A log can give the graph too.",
    ),
    "settings": dg.Field(
        dict,
        default_value={},
        description="Any settings of an experiment file, such as start, metrics or design.",
    ),
    "replace": dg.Field(
        bool, default_value=False, description="Write a draft's file anew, to change its settings."
    ),
}


def _new_experiment_job(site: Site) -> dg.JobDefinition:
    @dg.op(name=site.scoped_name("write_file"), config_schema=NEW_FILE_CONFIG, **_op_options(site))
    def write_file(context: dg.OpExecutionContext) -> dg.Output[None]:
        """Write the experiment's file, with columns, metrics and dates proposed from your data."""
        config, run_site = context.op_config, workspace_of(context, site).site
        name, values = config["name"], dict(config["settings"])
        for source in ("graph", "activity"):
            if config.get(source) and isinstance(options := values.get(source) or {}, dict):
                values[source] = options | {"path": config[source]}
        with as_step_failure():
            home = run_site.home
            base = _base_folder(home.path, config.get("graph") or config.get("activity", ""))
            text, warnings = create_experiment(home, name, values, base, replace=config["replace"])
        register_experiments(context.instance, run_site)
        for warning in warnings:
            context.log.warning(warning)
        design_job = site.public_name("design_experiment")
        entries: dict[str, Any] = {
            "settings": dg.MetadataValue.md("\n".join(f"    {line}" for line in text.splitlines())),
            "file": dg.MetadataValue.path(home.experiment_file(name)),
            "next": f"Check its dates and metrics, then run {design_job}.",
        }
        return dg.Output(None, metadata=entries)

    template = {"name": "", "graph": "", "activity": "", "settings": {}}
    launchpad = {"ops": {write_file.name: {"config": template}}}

    @dg.job(name=site.public_name("new_experiment"), executor_def=EXECUTOR, config=launchpad)
    def new_experiment() -> None:
        """What `interference init` does. Under `settings` goes anything that the file can hold."""
        write_file()

    return new_experiment


def _base_folder(home: Path, path: str) -> Path:
    """Where a relative path starts: the home, unless the file is only where the UI was started."""
    folders = [home, Path(os.environ.get(STARTED_IN, home))]
    hits = (f for f in folders if (f / path).exists() or glob.glob(path, root_dir=f))  # noqa: PTH207
    return next(hits, home)


class LaunchConfig(dg.Config):
    version: str | None = Field(default=None, description="Refuse any assignment but this version.")
    force: bool = Field(default=False, description="Launch although the balance check failed.")
    freezes: list[str] = Field(default=[], description="For you to read. It changes nothing.")


def _launch_job(site: Site) -> dg.JobDefinition:
    """The job that launches an experiment. Its launchpad shows what the launch will freeze."""

    @dg.op(name=site.scoped_name("pin_design"), **_op_options(site))
    def pin_design(context: dg.OpExecutionContext, config: LaunchConfig) -> dg.Output[None]:
        """Pin the stored design for good, and write the hand-off files."""
        if not context.has_partition_key:
            raise dg.Failure("Choose the experiment to launch: it is this job's partition.")
        workspace = workspace_of(context, site)
        with workspace.running(context, LAUNCH) as run:
            warnings = launch(run, config.version, config.force)
            register_launches(context.instance, workspace.site)
        with workspace.running(context, LAUNCH) as run:
            materialize(run, report.STAGE, workspace.engines)
        for warning in warnings:
            context.log.warning(warning)
        entries = {
            "version": run.store.current_id("arm_assignments"),
            "frozen": " ".join(what_it_freezes(run)),
            "warnings": dg.MetadataValue.json(warnings),
        }
        return dg.Output(None, metadata=entries | metadata.launch_status(workspace.site, run.store))

    def config_for(name: str) -> dict[str, Any]:
        """What the launchpad shows once an experiment is picked."""
        try:
            run = RunContext.of(site.home, name)
            version = run.store.current_id("arm_assignments")
            cautions = [] if run.launch else overlaps(run)
            config = {"freezes": what_it_freezes(run) + cautions, "version": version}
        except InterferenceError as error:
            config = {"freezes": [str(error)]}
        return {"ops": {pin_design.name: {"config": config}}}

    launchpad = dg.PartitionedConfig(site.experiments, run_config_for_partition_key_fn=config_for)

    @dg.job(name=site.public_name("launch_experiment"), executor_def=EXECUTOR, config=launchpad)
    def launch_experiment() -> None:
        """The point of no return. It freezes the graph, the clusters, who is treated and the start.

        Pick the experiment in the launchpad to read what will be frozen.
        """
        pin_design()

    return launch_experiment
