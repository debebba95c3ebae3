"""The stages as Dagster's assets, between the user's sources and the launch."""

import warnings
from collections.abc import Iterator

import dagster as dg

from interference_pipeline.errors import NotYet
from interference_pipeline.lifecycle.runner import materialize_if_needed
from interference_pipeline.lifecycle.stage import AnyStage
from interference_pipeline.lifecycle.stages import DESIGN, LIFECYCLE
from interference_pipeline.orchestration import metadata
from interference_pipeline.orchestration.partitions import LAUNCH, experiments
from interference_pipeline.orchestration.resources import Workspace

GROUP = "experiments"
SKIPPED = "skipped"
NOT_NEEDED = "not needed"


def all_assets() -> list[dg.AssetsDefinition | dg.AssetSpec]:
    return [*_sources(), _launch(), *map(_asset, LIFECYCLE)]


def _sources() -> list[dg.AssetSpec]:
    sources = dict.fromkeys(source for stage in LIFECYCLE for source in stage.sources)
    return [dg.AssetSpec(s.name, description=s.description, group_name=GROUP) for s in sources]


def _launch() -> dg.AssetSpec:
    """It has no function, so that "Materialize all" can never launch."""
    last = [stage for stage in DESIGN if not any(stage in later.reads for later in DESIGN)]
    return dg.AssetSpec(
        LAUNCH,
        description="The design, frozen for good. Only the job launch_experiment makes it.",
        group_name=GROUP,
        deps=[stage.name for stage in last],
        partitions_def=experiments,
    )


def _upstream(stage: AnyStage) -> list[str]:
    reads = [*stage.reads, *stage.reads_if_made]
    names = [read.name for read in reads] + [source.name for source in stage.sources]
    if stage.phase == "analysis" and all(read.phase == "design" for read in reads):
        names.append(LAUNCH)
    return names


def _asset(stage: AnyStage) -> dg.AssetsDefinition:
    spec = dg.AssetSpec(
        stage.name,
        description=stage.description,
        group_name=GROUP,
        deps=_upstream(stage),
        code_version=stage.revision_name,
        partitions_def=experiments,
        skippable=True,
    )
    with warnings.catch_warnings(action="ignore", category=dg.PreviewWarning):
        check_specs = [
            dg.AssetCheckSpec(name, asset=spec.key, description=about, partitions_def=experiments)
            for name, about in stage.checks.items()
        ]

    # Subsetting lets a run leave out the checks that an experiment has no data for. The priority
    # keeps to the lifecycle's order where the edges leave a choice.
    @dg.multi_asset(
        name=stage.name,
        specs=[spec],
        check_specs=check_specs,
        can_subset=True,
        op_tags={"dagster/priority": -LIFECYCLE.index(stage)},
    )
    def asset(context: dg.AssetExecutionContext, workspace: Workspace) -> Iterator[object]:
        yield from _materialize(stage, context, workspace)

    return asset


def _materialize(
    stage: AnyStage, context: dg.AssetExecutionContext, workspace: Workspace
) -> Iterator[object]:
    try:
        with workspace.running(context.partition_key, context.run.run_id) as run:
            made = materialize_if_needed(run, stage, workspace.engines)
            shown = metadata.describe(run, stage, made) if made else {"how": NOT_NEEDED}
    except NotYet as reason:
        context.log.warning(str(reason))
        yield dg.AssetObservation(
            stage.name, partition=context.partition_key, metadata={SKIPPED: str(reason)}
        )
        return
    # Also for a stage that is not needed, since Dagster would skip all that follows a skipped one.
    if dg.AssetKey(stage.name) in context.selected_asset_keys:
        version = dg.DataVersion(made.version.id if made else NOT_NEEDED)
        yield dg.MaterializeResult(asset_key=stage.name, data_version=version, metadata=shown)
    if made:
        selected = {key.name for key in context.selected_asset_check_keys}
        yield from metadata.check_results(made.version, selected)
