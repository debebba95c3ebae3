"""Keeping a Dagster instance in step with the home: its experiments, launches and sources."""

from contextlib import suppress
from typing import Any

import dagster as dg
from sqlalchemy.exc import IntegrityError

from interference_pipeline.errors import InterferenceError, LaunchError
from interference_pipeline.lifecycle.freshness import source_state
from interference_pipeline.lifecycle.operations.post_run import LAUNCH
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import ANALYSIS, DESIGN
from interference_pipeline.orchestration import metadata
from interference_pipeline.orchestration.site import Site
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.store import LaunchRecord, Store

DATA_VERSION = "dagster/data_version"
ASSIGNMENT = "arm_assignments"
ADVICE = (
    "Every run, sensor and schedule must see the same home, on storage that outlasts them, such as "
    "a shared volume."
)


def register_experiments(instance: dg.DagsterInstance, site: Site) -> list[str]:
    """Give each active experiment a partition, and drop the others. Returns the names added."""
    partitions, home = str(site.experiments.name), site.home
    known, active = set(instance.get_dynamic_partitions(partitions)), set(home.active_names())
    if new := sorted(active - known):
        instance.add_dynamic_partitions(partitions, new)
    # A home that is not there may only be out of reach.
    for name in known - active if home.path.is_dir() else ():
        instance.delete_dynamic_partition(partitions, name)
    return new


def register_launches(instance: dg.DagsterInstance, site: Site) -> None:
    """Record each launch that the warehouse has and this instance has not seen."""
    if not _unseen_launches(instance, site):
        return
    with durable.locked(site.home.warehouse / "launches.lock", "the record of launches"):
        for store, launch in _unseen_launches(instance, site):
            with suppress(InterferenceError):
                _show_as_pinned(instance, site, store)
                version = launch.versions["arm_assignments"]
                shown = {"version": version, "forced": launch.forced}
                shown |= metadata.launch_status(site, store)
                _report_version(instance, site.key(LAUNCH), store.name, version, shown)


def _unseen_launches(instance: dg.DagsterInstance, site: Site) -> list[tuple[Store, LaunchRecord]]:
    seen, found = instance.get_materialized_partitions(site.key(LAUNCH)), []
    for store in map(site.home.store, sorted(set(site.home.active_names()) - seen)):
        # A damaged record is for the experiment's own commands to report.
        with suppress(InterferenceError):
            if launch := store.launch():
                found.append((store, launch))
    return found


def last_materialization(
    instance: dg.DagsterInstance, key: dg.AssetKey, name: str
) -> dg.AssetMaterialization | None:
    """The latest materialization that Dagster has of the asset, for the experiment `name`."""
    own = dg.AssetRecordsFilter(key, asset_partitions=[name])
    records = instance.fetch_materializations(own, limit=1).records
    return records[0].asset_materialization if records else None


def _show_as_pinned(instance: dg.DagsterInstance, site: Site, store: Store) -> None:
    """Report the design's assets again with no inputs, so that nothing makes them look stale."""
    for stage in DESIGN:
        if last := last_materialization(instance, key := site.key(stage.name), store.name):
            version = store.current(stage.name)
            shown: dict[str, Any] = dict(last.metadata)
            if version and shown.get("version") == dg.MetadataValue.text(version.id):
                shown |= {"how": "pinned"} | metadata.launch_dependent(site, store, stage)
            _report_version(instance, key, store.name, (last.tags or {})[DATA_VERSION], shown)
            for check in metadata.check_evaluations(site, store.name, stage, version):
                # Dagster takes a check once outside a run, and a killed command may have sent it.
                with suppress(IntegrityError):
                    instance.report_runless_asset_event(check)


def _report_version(
    instance: dg.DagsterInstance, key: dg.AssetKey, name: str, version: str, shown: dict[str, Any]
) -> None:
    instance.report_runless_asset_event(
        dg.AssetMaterialization(key, partition=name, metadata=shown, tags={DATA_VERSION: version})
    )


def observe_sources(instance: dg.DagsterInstance, site: Site, name: str) -> None:
    """Give each source that has changed a new version, so that what read it shows as stale."""
    with suppress(InterferenceError):
        run = RunContext.of(site.home, name)
        stages = ANALYSIS if run.launch else DESIGN
        for source in dict.fromkeys(source for stage in stages for source in stage.sources_in(run)):
            if source.name not in site.upstream and any(source.named_in(run.spec)):
                _observe(instance, site.key(source.name), name, source_state(run, [source]))


def _observe(instance: dg.DagsterInstance, key: dg.AssetKey, name: str, state: str) -> None:
    own = dg.AssetRecordsFilter(key, asset_partitions=[name])
    last = [record.asset_observation for record in instance.fetch_observations(own, 1).records]
    if not (last and last[0] and last[0].tags.get(DATA_VERSION) == state):
        tags = {DATA_VERSION: state}
        change = dg.AssetObservation(key, "The files changed.", partition=name, tags=tags)
        instance.report_runless_asset_event(change)


def require_shared_home(instance: dg.DagsterInstance, site: Site, name: str, step: str) -> None:
    """Refuse the step if Dagster has recorded a launch, or a design, that this home lacks.

    If each run gets a fresh disk, a launch is shown in Dagster and then vanishes with its
    container. The next design could then draw another assignment for an experiment that is being
    served.
    """
    if site.instance_is_in_home:
        return
    home = site.home
    store, launched = home.store(name), _recorded_version(instance, site, LAUNCH, name)
    current = store.current_id(ASSIGNMENT)
    # Launching the very same assignment again restores what was lost.
    if launched and not (current == launched and (store.is_launched or step == LAUNCH)):
        raise LaunchError(
            f"Dagster recorded the launch of {name} with assignment {launched}, but the home "
            f"{home.path} does not have that launch. {ADVICE} Mount or restore that home. If it is "
            f"gone, run `interference design {name}` and `interference launch {name} --version "
            f"{launched}` on the same data. If you removed the launch on purpose, wipe the asset "
            f"{site.key(LAUNCH).to_user_string()} in Dagster."
        )
    if step == LAUNCH and not current and _recorded_version(instance, site, ASSIGNMENT, name):
        raise LaunchError(
            f"Dagster recorded a design of {name}, but the home {home.path} has none. {ADVICE} "
            "Mend that, then design it again."
        )


def _recorded_version(
    instance: dg.DagsterInstance, site: Site, asset: str, name: str
) -> str | None:
    """The version of the asset's latest materialization for this experiment."""
    last = last_materialization(instance, site.key(asset), name)
    return (last.tags or {}).get(DATA_VERSION) if last else None
