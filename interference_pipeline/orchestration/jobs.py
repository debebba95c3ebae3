"""The six jobs. Launch is an op, so that "Materialize all" can never do it."""

import glob
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dagster as dg

from interference_pipeline.errors import InputError
from interference_pipeline.lifecycle.operations.create import create_experiment
from interference_pipeline.lifecycle.operations.edit import edit_experiment
from interference_pipeline.lifecycle.operations.launch import launch, what_it_freezes
from interference_pipeline.lifecycle.operations.post_run import LAUNCH
from interference_pipeline.lifecycle.runner import materialize
from interference_pipeline.lifecycle.stage import AnyStage
from interference_pipeline.lifecycle.stages import DESIGN, LIFECYCLE, report
from interference_pipeline.orchestration import launchpads, metadata
from interference_pipeline.orchestration.partitions import (
    register_experiments,
    register_launches,
    require_shared_home,
)
from interference_pipeline.orchestration.resources import workspace_of
from interference_pipeline.orchestration.site import Site
from interference_pipeline.report.plan import settings_text, summarize_plan
from interference_pipeline.report.render import markdown
from interference_pipeline.simulation.effects import Effect

STARTED_IN = "INTERFERENCE_STARTED_IN"
"""The variable that holds the folder in which `interference ui` was typed."""
EXECUTOR = dg.in_process_executor
"""The jobs' executor. A process for each step would spend most of a run on imports."""


def all_jobs(site: Site) -> list[Any]:
    """The jobs that create, edit, plan, design, launch and analyze an experiment."""
    design = "Cluster, stratify, assign and check balance. After launch it changes nothing."
    analyze = "Read the outcomes of a launched experiment, test them and write the report."
    return [
        _new_experiment_job(site),
        _edit_job(site),
        _plan_job(site),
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


def _by_experiment(site: Site, config: Callable[[Site, str], dict[str, Any]]) -> Any:
    """A launchpad that shows this config once an experiment is picked."""
    config_for = partial(config, site)
    return dg.PartitionedConfig(site.experiments, run_config_for_partition_key_fn=config_for)


def _as_code(text: str) -> dg.MetadataValue[Any]:
    return dg.MetadataValue.md("\n".join(f"    {line}" for line in text.splitlines()))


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
        bool,
        default_value=False,
        description="Write a draft's whole file anew. For a few settings, use edit_experiment.",
    ),
}


def _new_experiment_job(site: Site) -> dg.JobDefinition:
    @dg.op(name=site.scoped_name("write_file"), config_schema=NEW_FILE_CONFIG, **_op_options(site))
    def write_file(context: dg.OpExecutionContext) -> dg.Output[None]:
        """Write the experiment's file, with columns, metrics and dates proposed from your data."""
        config, workspace = context.op_config, workspace_of(context, site)
        name, values = config["name"], dict(config["settings"])
        for source in ("graph", "activity"):
            if config.get(source) and isinstance(options := values.get(source) or {}, dict):
                values[source] = options | {"path": config[source]}
        with workspace.failing_plainly():
            home = workspace.site.home
            base = _base_folder(home.path, config.get("graph") or config.get("activity", ""))
            text, warnings = create_experiment(home, name, values, base, replace=config["replace"])
        register_experiments(context.instance, workspace.site)
        if len(metrics := values.get("metrics") or ()) > 1:
            warnings.append(
                f"The primary metric is `{next(iter(metrics))}`, since Dagster sorts the keys of a "
                "config. For another, give it alone, and add the rest with edit_experiment."
            )
        for warning in warnings:
            context.log.warning(warning)
        design_job = site.public_name("design_experiment")
        entries: dict[str, Any] = {
            "settings": _as_code(text),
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


FOR_READING = "For you to read. It changes nothing."
EDIT_CONFIG = {
    "name": dg.Field(str, is_required=False, description="By default the partition."),
    "settings": dg.Field(
        dict,
        default_value={},
        description=(
            "Only the settings to change, such as {metrics: {sessions: {cap: 0.99}}} or "
            "{design.clusters: 200}. null removes a setting."
        ),
    ),
    "rules": dg.Field(str, is_required=False, description=FOR_READING),
    "settings_now": dg.Field(str, is_required=False, description=FOR_READING),
}


def _edit_job(site: Site) -> dg.JobDefinition:
    @dg.op(name=site.scoped_name("edit_file"), config_schema=EDIT_CONFIG, **_op_options(site))
    def edit_file(context: dg.OpExecutionContext) -> dg.Output[None]:
        """Merge the settings into the experiment's file, if the launch rules allow the result."""
        workspace = workspace_of(context, site)
        with workspace.failing_plainly():
            name, home = _experiment_to_edit(context), workspace.site.home
            require_shared_home(context.instance, workspace.site, name, "edit")
            edit = edit_experiment(home, name, context.op_config["settings"])
        for warning in edit.warnings:
            context.log.warning(warning)
        entries: dict[str, Any] = {
            "changed": " ".join(edit.changes) or "No setting has a new value.",
            "next": f"Run {site.public_name(edit.next_job)}.",
            "warnings": dg.MetadataValue.json(edit.warnings),
            "settings": _as_code(edit.text),
            "file": dg.MetadataValue.path(home.experiment_file(name)),
        }
        return dg.Output(None, metadata=entries)

    launchpad = _by_experiment(site, launchpads.edit_config)

    @dg.job(name=site.public_name("edit_experiment"), executor_def=EXECUTOR, config=launchpad)
    def edit() -> None:
        """Change some settings of an experiment's file, as far as its launch allows.

        Pick the experiment in the launchpad to read its settings, and which of them are frozen.
        """
        edit_file()

    return edit


def _experiment_to_edit(context: dg.OpExecutionContext) -> str:
    """The experiment that the run's partition or its config names."""
    picked = context.partition_key if context.has_partition_key else None
    if not (name := context.op_config.get("name") or picked):
        raise InputError("Choose the experiment to edit: pick its partition, or give its `name`.")
    if picked and picked != name:
        raise InputError(f"The partition is {picked}, but `name` is {name}. Give only one of them.")
    if not context.op_config["settings"]:
        raise InputError(
            "`settings` is empty. Put the settings to change under it, as in "
            "{metrics: {sessions: {cap: 0.99}}}."
        )
    return str(name)


PLAN_CONFIG = {
    "detect": dg.Field(
        dg.Any,
        is_required=False,
        description="Find the length that detects this launch effect, such as 2%.",
    ),
    "trigger_rate": dg.Field(
        float,
        is_required=False,
        description="The share of units that you expect to reach the feature, such as 0.2.",
    ),
}


def _plan_job(site: Site) -> dg.JobDefinition:
    @dg.op(name=site.scoped_name("find_design"), config_schema=PLAN_CONFIG, **_op_options(site))
    def find_design(context: dg.OpExecutionContext) -> dg.Output[None]:
        """Try designs on the experiment's own history, and write the plan's page."""
        # Loaded here because it brings matplotlib with it.
        from interference_pipeline.lifecycle.operations.plan import plan_experiment

        if not context.has_partition_key:
            raise dg.Failure("Choose the experiment to plan: it is this job's partition.")
        workspace, name = workspace_of(context, site), context.partition_key
        home, detect = workspace.site.home, context.op_config.get("detect")
        with workspace.failing_plainly():
            require_shared_home(context.instance, workspace.site, name, "plan")
            report = plan_experiment(
                home,
                name,
                workspace.engines,
                target=None if detect is None else Effect.parse(str(detect), "`detect`"),
                trigger_rate=context.op_config.get("trigger_rate"),
                run_id=context.run.run_id,
            )
        summary = summarize_plan(report)
        entries: dict[str, Any] = {
            "can detect": summary.headline,
            "page": metadata.link(workspace.site, home.plan_page(name)),
            "plan": dg.MetadataValue.md(markdown(summary)),
            "settings": _as_code(settings_text(report.plan)),
            "next": f"Paste the settings into {site.public_name('edit_experiment')}.",
        }
        return dg.Output(None, metadata=entries)

    name = site.public_name("plan_experiment")

    @dg.job(name=name, executor_def=EXECUTOR, partitions_def=site.experiments)
    def plan() -> None:
        """What `interference plan` does: find the best design, and say what it detects."""
        find_design()

    return plan


LAUNCH_CONFIG = {
    "version": dg.Field(
        dg.Noneable(str), default_value=None, description="Refuse any assignment but this version."
    ),
    "force": dg.Field(
        bool, default_value=False, description="Launch although the balance check failed."
    ),
    "freezes": dg.Field(dg.Any, is_required=False, description=FOR_READING),
}


def _launch_job(site: Site) -> dg.JobDefinition:
    """The job that launches an experiment. Its launchpad shows what the launch will freeze."""

    @dg.op(name=site.scoped_name("pin_design"), config_schema=LAUNCH_CONFIG, **_op_options(site))
    def pin_design(context: dg.OpExecutionContext) -> dg.Output[None]:
        """Pin the stored design for good, and write the hand-off files."""
        if not context.has_partition_key:
            raise dg.Failure("Choose the experiment to launch: it is this job's partition.")
        workspace = workspace_of(context, site)
        with workspace.running(context, LAUNCH) as run:
            warnings = launch(run, context.op_config["version"], context.op_config["force"])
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

    launchpad = _by_experiment(site, launchpads.launch_config)

    @dg.job(name=site.public_name("launch_experiment"), executor_def=EXECUTOR, config=launchpad)
    def launch_experiment() -> None:
        """The point of no return. It freezes the graph, the clusters, who is treated and the start.

        Pick the experiment in the launchpad to read the warnings, and what will be frozen.
        """
        pin_design()

    return launch_experiment
