"""The stages as Dagster's assets, between the user's sources and the launch."""

import warnings
from collections.abc import Iterator

import dagster as dg

from interference_pipeline.errors import NotReady
from interference_pipeline.lifecycle.operations.post_run import LAUNCH
from interference_pipeline.lifecycle.runner import materialize_if_needed
from interference_pipeline.lifecycle.stage import AnyStage
from interference_pipeline.lifecycle.stages import DESIGN, LIFECYCLE
from interference_pipeline.orchestration import metadata
from interference_pipeline.orchestration.lineage import parents_by_asset
from interference_pipeline.orchestration.resources import as_step_failure, workspace_of
from interference_pipeline.orchestration.site import Site

SKIPPED = "skipped"
"""The metadata key that holds why a step is waiting for data."""
NOT_NEEDED = "not needed"
BACKFILL = "dagster/backfill"
PARENTS = parents_by_asset()


def all_assets(site: Site) -> list[dg.AssetsDefinition | dg.AssetSpec]:
    """The user's sources, the launch, and an asset for each stage."""
    sources = dict.fromkeys(source for stage in LIFECYCLE for source in stage.sources)
    ours = [source for source in sources if source.name not in site.upstream]
    specs = [_spec(site, source.name, source.description, "sources") for source in ours]
    return [*specs, _launch_spec(site), *(_stage_asset(site, stage) for stage in LIFECYCLE)]


def all_checks(site: Site) -> list[dg.AssetChecksDefinition]:
    """The asset checks of every stage that has any."""
    return [_stage_checks(site, stage) for stage in LIFECYCLE if stage.checks]


def _spec(site: Site, name: str, description: str, group: str) -> dg.AssetSpec:
    return dg.AssetSpec(
        site.key(name),
        description=description,
        group_name=site.scoped_name(group),
        deps=list(dict.fromkeys(map(site.key, PARENTS.get(name, [])))),
        partitions_def=site.experiments,
    )


def _launch_spec(site: Site) -> dg.AssetSpec:
    """The launch as an asset with no function, so that "Materialize all" can never launch."""
    job = site.public_name("launch_experiment")
    description = f"The design, frozen for good. Only the job {job} makes it."
    return _spec(site, LAUNCH, description, "design")


def _stage_asset(site: Site, stage: AnyStage) -> dg.AssetsDefinition:
    spec = _spec(site, stage.name, stage.description, "design" if stage in DESIGN else "analysis")
    spec = spec.replace_attributes(code_version=stage.revision_name, skippable=True)

    # The priority keeps to the lifecycle's order where the edges leave a choice.
    @dg.multi_asset(
        name=site.scoped_name(stage.name),
        specs=[spec.with_io_manager_key(site.scoped_name("no_storage"))],
        required_resource_keys={site.scoped_name("workspace")},
        op_tags={"dagster/priority": -LIFECYCLE.index(stage)},
    )
    def asset(context: dg.AssetExecutionContext) -> Iterator[object]:
        yield from _materialize(site, stage, context)

    return asset


def _materialize(
    site: Site, stage: AnyStage, context: dg.AssetExecutionContext
) -> Iterator[object]:
    """Run one stage as a step, and yield its materialization and its checks' results."""
    workspace, name, key = workspace_of(context, site), context.partition_key, site.key(stage.name)
    try:
        # In a selection with gaps, a design's step may run after one of the analysis.
        if stage not in DESIGN:
            _wait_if_earlier_step_waits(context)
        with workspace.running(context, stage.name) as run:
            result = materialize_if_needed(run, stage, workspace.engines)
            entries = {"how": NOT_NEEDED}
            if result:
                entries = metadata.describe(workspace.site, run, stage, result)
    except NotReady as reason:
        context.log.warning(str(reason))
        yield dg.AssetObservation(key, partition=name, metadata={SKIPPED: str(reason)})
        if BACKFILL in context.run.tags:
            # A backfill would count a skipped partition as failed.
            entries = {"how": "waiting", SKIPPED: str(reason)}
            yield dg.MaterializeResult(data_version=dg.DataVersion("waiting"), metadata=entries)
        return
    # A stage that is not needed is materialized too, or Dagster would skip all that follows it.
    version = dg.DataVersion(result.version.id if result else NOT_NEEDED)
    yield dg.MaterializeResult(data_version=version, metadata=entries)
    if result:
        yield from metadata.check_evaluations(site, name, stage, result.version)


def _wait_if_earlier_step_waits(context: dg.AssetExecutionContext) -> None:
    """Raise NotReady if an earlier step did. In a backfill Dagster skips no step by itself."""
    if BACKFILL in context.run.tags:
        event_type = dg.DagsterEventType.ASSET_OBSERVATION
        observations = context.instance.get_records_for_run(context.run.run_id, of_type=event_type)
        for record in observations.records:
            if (observation := record.asset_observation) and SKIPPED in observation.metadata:
                raise NotReady(observation.metadata[SKIPPED].value)


def _stage_checks(site: Site, stage: AnyStage) -> dg.AssetChecksDefinition:
    """A stage's checks. No job plans them: the stage's own step reports them once it has results.

    Dagster marks every check that a failed run had planned as failed, for all experiments at once.
    """
    key, op_name = site.key(stage.name), site.scoped_name(f"{stage.name}_checks")
    with warnings.catch_warnings(action="ignore", category=dg.PreviewWarning):
        specs = [
            dg.AssetCheckSpec(name, asset=key, description=text, partitions_def=site.experiments)
            for name, text in stage.checks.items()
        ]

    @dg.multi_asset_check(name=op_name, specs=specs, can_subset=True)
    def checks(context: dg.AssetCheckExecutionContext) -> Iterator[dg.AssetCheckResult]:
        """Shows the stored results again."""
        with as_step_failure():
            version = site.home.store(context.partition_key).current(stage.name)
        names = {check.name for check in context.selected_asset_check_keys}
        for result in metadata.check_evaluations(site, context.partition_key, stage, version):
            if result.check_name in names:
                yield dg.AssetCheckResult(
                    asset_key=key,
                    check_name=result.check_name,
                    passed=result.passed,
                    severity=result.severity,
                    description=result.description,
                    metadata=result.metadata,
                )

    return checks
