import datetime as dt

import dagster as dg
import pandas as pd
import pytest

from interference_pipeline.lifecycle.operations.launch import preview_launch
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.orchestration.instance import site_of
from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline_tests.world import START


def materialize_all(world):
    definitions, instance = build_definitions(site_of(world.home)), dg.DagsterInstance.ephemeral()
    instance.add_dynamic_partitions("experiment", ["exp"])
    return definitions.resolve_implicit_global_asset_job_def().execute_in_process(
        instance=instance, partition_key="exp"
    )


def test_launch_writes_the_stored_assignment_and_twice_is_harmless(designed):
    version = designed.run("design")["version"]
    assert "not 'abcdef123456'" in designed.refuses("launch", "--version", "abcdef123456")
    first = designed.run("launch", "--version", version)
    assert "has passed" in first["warnings"][0]
    record = designed.store.launch()
    (designed.home.exports("exp") / "assignment.csv").unlink()
    assert designed.run("launch")["version"] == version and designed.store.launch() == record
    for file, read in zip(first["files"], (pd.read_csv, pd.read_parquet), strict=True):
        assert read(file).to_dict() == designed.assignment().to_dict()
    assert list(designed.assignment()) == ["unit_id", "cluster_id", "stratum", "arm", "variant"]


def test_nothing_reshuffles_a_launched_assignment(launched, monkeypatch):
    pinned = launched.store.launch().versions
    launched.graph.write_text("from,to\nu1,u2\n")
    monkeypatch.setattr("interference_pipeline.lifecycle.runner.CODE_VERSION", "99.0")
    assert launched.run("design")["versions"] == pinned
    launched.graph.unlink()
    events = materialize_all(launched).get_asset_materialization_events()
    versions = {e.asset_key.path[0]: e.materialization.tags["dagster/data_version"] for e in events}
    assert pinned.items() < versions.items() and "interference_test" in versions


def test_materialize_all_never_launches_and_says_why_it_skips(fresh):
    result = materialize_all(fresh)
    assert (
        result.success and fresh.store.launch() is None and fresh.store.current("outcomes") is None
    )
    assert (
        "not launched"
        in result.asset_observations_for_node("outcomes")[0].metadata["skipped"].value
    )
    assert "not launched" in fresh.refuses("analyze")


@pytest.mark.parametrize(
    "edit",
    [
        {"graph.path": "../other.csv"},
        {"design.treated": 0.4},
        {"seed": 2},
        {"start": START + dt.timedelta(1)},
        {"baseline_days": 3},
    ],
)
def test_frozen_settings_are_refused_by_name(launched, edit):
    launched.edit(edit)
    for verb in ("design", "analyze"):
        assert f"`{next(iter(edit))}` was" in launched.refuses(verb)


@pytest.mark.slow
def test_other_edits_are_flagged_or_free(launched):
    launched.activity.rename(launched.path / "moved.parquet")
    launched.edit(
        {
            "activity.path": "../moved.parquet",
            "metrics.rate": {"column": "clicks", "per": "views"},
            "design.treated": 0.5,
        }
    )
    assert launched.run("analyze")["changes"] == []
    launched.edit(
        {
            "end": START + dt.timedelta(4),
            "analysis.test": "combined",
            "metrics": {"views": {"column": "views"}},
        }
    )
    changes = launched.run("analyze")["changes"]
    assert [change.split(" was")[0] for change in changes] == [
        "`end`",
        "`analysis.test`",
        "the primary metric",
    ]
    assert launched.store.current("outcomes").facts["days_before"] == 7


def test_a_missing_or_outdated_design_cannot_be_launched(fresh):
    assert "has not been made" in fresh.refuses("launch")
    fresh.run("design")
    fresh.edit({"design.clusters": 50})
    assert "older than the experiment file" in fresh.refuses("launch")
    assert fresh.store.launch() is None


@pytest.mark.slow
def test_a_failed_balance_check_needs_force(designed):
    # With one stratum and the same seed, the draw stays the same whatever the baseline.
    designed.edit({"design.strata": 1})
    designed.run("design")
    treated = designed.assignment().query("variant == 'treatment'")["unit_id"]
    designed.change_activity(
        lambda rows: rows.assign(sessions=rows["sessions"] + 3 * rows["unit_id"].isin(treated))
    )
    assert "fail" in [check["status"] for check in designed.run("design")["checks"]]
    (refusal, *_) = preview_launch(RunContext.of(designed.home, "exp"))
    assert "--force" in refusal and refusal.removeprefix("Refused: ") in designed.refuses("launch")
    designed.run("launch", "--force")
    assert designed.store.launch().forced
