"""Keeping a Dagster instance in step with the home: its experiments, launches and sources."""

from contextlib import suppress
from typing import Any

import dagster as dg
from sqlalchemy.exc import IntegrityError

from interference_pipeline.errors import InterferenceError, LaunchError
from interference_pipeline.lifecycle.freshness import database_states, source_state
from interference_pipeline.lifecycle.operations.post_run import LAUNCH
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import ANALYSIS, DESIGN
from interference_pipeline.orchestration import metadata
from interference_pipeline.orchestration.site import Site
from interference_pipeline.record import digest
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
    old_names, names = set(instance.get_dynamic_partitions(partitions)), set(home.active_names())
    if new_names := sorted(names - old_names):
        instance.add_dynamic_partitions(partitions, new_names)
    # A home that is not there may only be out of reach.
    for name in old_names - names if home.path.is_dir() else ():
        instance.delete_dynamic_partition(partitions, name)
    return new_names


def register_launches(instance: dg.DagsterInstance, site: Site) -> None:
    """Record each launch that the warehouse has and this instance has not seen."""
    if not _unseen_launches(instance, site):
        return
    with durable.locked(site.home.warehouse / "launches.lock", "the record of launches"):
        for store, launch in _unseen_launches(instance, site):
            with suppress(InterferenceError):
                show_as_pinned(instance, site, store)
                version = launch.versions[ASSIGNMENT]
                entries = {"version": version, "forced": launch.forced}
                entries |= metadata.launch_status(site, store)
                _report_version(instance, site.key(LAUNCH), store.name, version, entries)


def _unseen_launches(instance: dg.DagsterInstance, site: Site) -> list[tuple[Store, LaunchRecord]]:
    names, launches = instance.get_materialized_partitions(site.key(LAUNCH)), []
    for store in map(site.home.store, sorted(set(site.home.active_names()) - names)):
        # A damaged record is for the experiment's own commands to report.
        with suppress(InterferenceError):
            if launch := store.launch():
                launches.append((store, launch))
    return launches


def last_materialization(
    instance: dg.DagsterInstance, key: dg.AssetKey, name: str
) -> dg.AssetMaterialization | None:
    """The latest materialization that Dagster has of the asset, for the experiment `name`."""
    records_filter = dg.AssetRecordsFilter(key, asset_partitions=[name])
    records = instance.fetch_materializations(records_filter, limit=1).records
    return records[0].asset_materialization if records else None


def show_as_pinned(instance: dg.DagsterInstance, site: Site, store: Store) -> None:
    """Report the design's assets again with no inputs, so that nothing makes them look stale."""
    for stage in DESIGN:
        if last := last_materialization(instance, key := site.key(stage.name), store.name):
            version = store.current(stage.name)
            entries: dict[str, Any] = dict(last.metadata)
            if version and entries.get("version") == dg.MetadataValue.text(version.id):
                entries |= {"how": "pinned"} | metadata.launch_dependent(site, store, stage)
            _report_version(instance, key, store.name, (last.tags or {})[DATA_VERSION], entries)
            for check in metadata.check_evaluations(site, store.name, stage, version):
                # Dagster takes a check once outside a run, and a killed command may have sent it.
                with suppress(IntegrityError):
                    instance.report_runless_asset_event(check)


def _report_version(
    instance: dg.DagsterInstance, key: dg.AssetKey, name: str, version: str, entries: dict[str, Any]
) -> None:
    instance.report_runless_asset_event(
        dg.AssetMaterialization(key, partition=name, metadata=entries, tags={DATA_VERSION: version})
    )


def observe_sources(
    instance: dg.DagsterInstance, site: Site, name: str, *, now: bool = False
) -> None:
    """Give each source that has changed a new version, so that what read it shows as stale.

    Unless the state is wanted `now`, a remote source's last poll may do.
    """
    with suppress(InterferenceError):
        run = RunContext.of(site.home, name)
        stages = ANALYSIS if run.launch else DESIGN
        for source in dict.fromkeys(source for stage in stages for source in stage.sources_in(run)):
            if source.name not in site.upstream and any(source.named_in(run.spec)):
                state = source_state(run, [source], now=now)
                if all(databases := database_states(run, [source], now=now)):
                    state = digest([state, databases]) if databases else state
                    _observe(instance, site.key(source.name), name, state)


def _observe(instance: dg.DagsterInstance, key: dg.AssetKey, name: str, state: str) -> None:
    """Record a source's state as an observation, unless the last observation has that state."""
    records_filter = dg.AssetRecordsFilter(key, asset_partitions=[name])
    records = instance.fetch_observations(records_filter, 1).records
    last = records[0].asset_observation if records else None
    if not (last and last.tags.get(DATA_VERSION) == state):
        tags = {DATA_VERSION: state}
        change = dg.AssetObservation(key, "The source changed.", partition=name, tags=tags)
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
    store, launch_id = home.store(name), _recorded_version(instance, site, LAUNCH, name)
    current_id = store.current_id(ASSIGNMENT)
    # Launching the very same assignment again restores what was lost.
    if launch_id and not (current_id == launch_id and (store.is_launched or step == LAUNCH)):
        raise LaunchError(
            f"Dagster recorded the launch of {name} with assignment {launch_id}, but the home "
            f"{home.path} does not have that launch. {ADVICE} Mount or restore that home. If it is "
            f"gone, run `interference design {name}` and `interference launch {name} --version "
            f"{launch_id}` on the same data. If you removed the launch on purpose, wipe the asset "
            f"{site.key(LAUNCH).to_user_string()} in Dagster."
        )
    if step == LAUNCH and not current_id and _recorded_version(instance, site, ASSIGNMENT, name):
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
