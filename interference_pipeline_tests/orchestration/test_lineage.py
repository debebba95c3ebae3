import dagster as dg
import duckdb
import pytest

from interference_pipeline.definitions import defs
from interference_pipeline.orchestration.instance import open_instance, site_of
from interference_pipeline.orchestration.partitions import show_as_pinned
from interference_pipeline.warehouse.home import Home
from interference_pipeline_tests.compatibility.test_released import unpacked
from interference_pipeline_tests.lifecycle.test_analyzing import log_exposures
from interference_pipeline_tests.world import succeeds


def dagster_edges():
    specs = defs.resolve_all_asset_specs()
    return {(dep.asset_key.path[0], spec.key.path[0]) for spec in specs for dep in spec.deps}


@pytest.mark.slow
def test_dagster_shows_the_warehouses_edges_with_the_sources_and_the_launch(tmp_path, logged):
    home, _ = unpacked("format-1", tmp_path)
    succeeds("analyze", "finished", "--home", home)
    logged.run_through()
    stored = set()
    for path in (home, logged.path):
        with duckdb.connect(path / "warehouse/warehouse.duckdb", read_only=True) as warehouse:
            stored |= {*warehouse.execute("select input_asset, asset from lineage").fetchall()}
    assert dagster_edges() == stored | {
        ("graph", "graph_snapshot"),
        ("graph", "graph_drift"),
        ("activity", "baseline_activity"),
        ("activity", "outcomes"),
        ("clusters_file", "balanced_clusters"),
        ("exposure_log", "exposures"),
        ("pre_period_balance", "launch"),
        ("launch", "outcomes"),
        ("launch", "exposures"),
    }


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
