import dagster as dg
import duckdb
import igraph
import pandas as pd
import pytest
from dagster._core.definitions.data_version import CachingStaleStatusResolver
from dagster._core.loader import LoadingContextForTest

import interference_pipeline as ip
from interference_pipeline.definitions import defs
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import LIFECYCLE
from interference_pipeline.orchestration.instance import open_instance, site_of
from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline.orchestration.partitions import (
    last_materialization,
    observe_sources,
    show_as_pinned,
)
from interference_pipeline.warehouse.home import Home
from interference_pipeline_tests.compatibility.test_released import unpacked
from interference_pipeline_tests.lifecycle.test_analyzing import log_exposures
from interference_pipeline_tests.world import World, succeeds


def dagster_edges():
    specs = defs.resolve_all_asset_specs()
    return {(dep.asset_key.path[0], spec.key.path[0]) for spec in specs for dep in spec.deps}


@pytest.mark.slow
def test_the_warehouse_keeps_every_edge(tmp_path, logged):
    home, _ = unpacked("format-1", tmp_path)
    succeeds("analyze", "finished", "--home", home)
    senders = pd.read_parquet(tmp_path / "log.parquet")[["sender"]].drop_duplicates()
    senders.assign(age=1).to_csv(logged.path / "members.csv", index=False)
    senders.set_axis(["unit_id"], axis=1).assign(variant="control").to_csv(logged.path / "seen.csv")
    sources = {"attributes": "../members.csv", "exposures": "../seen.csv"}
    logged.edit(sources | {"analysis.newcomers": True})
    logged.run_through()
    stored = set()
    for path in (home, logged.path):
        with duckdb.connect(path / "warehouse/warehouse.duckdb", read_only=True) as warehouse:
            stored |= {*warehouse.execute("select input_asset, asset from lineage").fetchall()}
    assert stored == {
        (read.name, s.name) for s in LIFECYCLE for read in (*s.reads, *s.reads_if_made)
    }


def reduced(edges):
    """The transitive reduction: the edges that are the only path between their ends."""
    graph = igraph.Graph.TupleList(edges, directed=True)
    return {(a, b) for a, b in edges if len(graph.get_all_simple_paths(a, b)) == 1}


def test_dagster_shows_the_edges_that_some_experiments_reduction_has(launched):
    sources = {"exposures": "x.csv", "graph.date": "t"}
    launched.edit({"design": {"follows": "exp"}} | sources, "ramp")
    launched.edit({"design": {}, "attributes": "a.csv"} | sources, "full")
    launched.edit({"design": {}, "analysis.newcomers": True} | sources, "open")
    waits = {("pre_period_balance", "outcomes"), ("pre_period_balance", "exposures")}
    expected = {("pre_period_balance", "launch"), ("launch", "outcomes"), ("launch", "exposures")}
    expected.add(("unit_attributes", "launch"))
    for name in ("exp", "ramp", "full", "open"):
        run = RunContext.of(launched.home, name)
        stages = [stage for stage in LIFECYCLE if stage.is_needed(run.spec)]
        edges = {(read.name, stage.name) for stage in stages for read in stage.inputs(run)}
        expected |= reduced(edges | waits | {("interference_test", "report")})
    sources = {(source.name, stage.name) for stage in LIFECYCLE for source in stage.sources}
    assert dagster_edges() == expected | sources


def test_a_backfill_of_every_stage_reaches_them_all():
    """It follows edges from the first, and cannot pass through the launch."""
    graph = igraph.Graph.TupleList([e for e in dagster_edges() if "launch" not in e], directed=True)
    reached = graph.vs[graph.subcomponent("graph_snapshot", mode="out")]["name"]
    assert set(reached) == {stage.name for stage in LIFECYCLE}


def test_a_hosts_assets_stay_parents_and_its_groups_stay_its_own():
    ours = ip.dagster_definitions(key_prefix="ab", upstream={"activity": "events"})
    specs = [spec for spec in ours.resolve_all_asset_specs() if spec.key.path[0] == "ab"]
    readers = {
        s.key.path[1] for s in specs if dg.AssetKey("events") in {d.asset_key for d in s.deps}
    }
    assert readers == {"baseline_activity", "outcomes", "newcomer_outcomes"}
    groups = {f"interference_ab_{group}" for group in ("sources", "design", "analysis")}
    assert {spec.group_name for spec in specs} == groups


@pytest.mark.slow
def test_staleness_passes_stages_that_are_not_needed_and_spares_what_is_pinned(designed):
    site, instance = site_of(designed.home), dg.DagsterInstance.ephemeral()
    definitions = build_definitions(site)

    def run(verb, *assets):
        definitions.resolve_job_def(f"{verb}_experiment").execute_in_process(
            instance=instance,
            partition_key="exp",
            asset_selection=[*map(dg.AssetKey, assets)] or None,
        )

    def restate():
        designed.change_activity(lambda rows: rows.assign(sessions=rows["sessions"] + 1))
        observe_sources(instance, site, "exp")

    def stale():
        """By the resolver that Dagster's UI asks."""
        graph = definitions.resolve_asset_graph()
        resolver = CachingStaleStatusResolver(instance, graph, LoadingContextForTest(instance))
        keys = graph.get_all_asset_keys()
        return {key.path[0] for key in keys if resolver.get_status(key, "exp").name == "STALE"}

    run("design"), restate()
    assert stale() == {"baseline_activity"}
    run("design", "baseline_activity")
    assert stale() == {"cluster_plan", "strata", "pre_period_balance"}
    run("design"), run("launch"), designed.write_activity(), run("analyze")
    run("design"), restate()
    assert stale() == {"outcomes", "newcomer_outcomes"}
    run("analyze", "outcomes")
    assert stale() == {"newcomer_outcomes", "graph_drift", "interference_test"}


@pytest.mark.slow
def test_a_materialization_lists_every_version_that_it_read(launched, instance_in_memory):
    def inputs(asset, name):
        last = last_materialization(instance_in_memory, dg.AssetKey(asset), name)
        return {
            tuple(record.data[key] for key in ("experiment", "asset", "version"))
            for record in last.metadata["inputs"].records
        }

    def current(world, *assets):
        return {(world.name, asset, world.store.current_id(asset)) for asset in assets}

    launched.edit({"design.follows": "exp", "start": "2025-03-10", "end": "2025-03-16"}, "ramp")
    (ramp := World(launched.path, "ramp")).run("design")
    own = current(ramp, "graph_snapshot", "balanced_clusters", "strata")
    assert inputs("arm_assignments", "ramp") == own | current(launched, "arm_assignments")
    assert {row[1] for row in inputs("baseline_activity", "ramp")} == {"graph_snapshot", "activity"}


def test_launches_that_dagster_has_not_seen_are_recorded_once(tmp_path):
    home = Home.at(unpacked("format-1", tmp_path)[0])
    for _ in range(2):
        with open_instance(home) as instance:
            records = instance.fetch_materializations(dg.AssetKey("launch"), limit=9).records
    assert sorted(record.partition_key for record in records) == ["finished", "interim"]


def test_a_launch_that_was_half_recorded_is_recorded_again(launched):
    with open_instance(launched.home) as instance:
        show_as_pinned(instance, site_of(launched.home), launched.store)
        show_as_pinned(instance, site_of(launched.home), launched.store)
        event = instance.get_latest_materialization_event(dg.AssetKey("pre_period_balance"))
    assert event.asset_materialization.metadata["how"].value == "pinned"


@pytest.mark.slow
@pytest.mark.dagster_on_disk
def test_the_exposure_log_has_its_own_asset_and_checks(launched):
    log_exposures(launched, lambda log: log)
    launched.run("analyze")
    with open_instance(launched.home) as instance:
        event = instance.get_latest_materialization_event(dg.AssetKey("exposures"))
        key = dg.AssetCheckKey(dg.AssetKey("exposures"), "served_as_assigned")
        check = instance.get_latest_asset_check_evaluation_record(key)
    assert event.asset_materialization.metadata["version"].value == launched.store.current_id(
        "exposures"
    )
    assert check.evaluation.passed


def test_an_exposure_log_need_not_exist_before_the_first_day(launched):
    launched.write_activity(days=0)
    launched.edit({"exposures": "../log.csv"})
    assert "no day from" in launched.refuses("analyze")
    launched.write_activity(days=1)
    assert "log.csv: there is no such file" in launched.refuses("analyze")
