"""A change to the data is noticed, and a final result that it overturns says so."""

import shutil

import pytest

import interference_pipeline as ip
from interference_pipeline_tests.world import command


@pytest.mark.slow
def test_a_renamed_partition_is_a_change(launched):
    rows, folder = launched.read_activity(), launched.path / "days"
    for day, own in rows.groupby("date"):
        (folder / f"date={day}").mkdir(parents=True)
        own.drop(columns="date").to_parquet(folder / f"date={day}" / "part-0.parquet")
    launched.edit({"activity.path": "../days"})
    assert launched.run("analyze")["status"] == "final"
    (folder / f"date={rows['date'].max()}").rename(folder / "date=2025-03-20")
    assert "the source of outcomes has changed" in launched.run("status")["experiments"][0]["stale"]
    assert launched.run("analyze")["status"] == "interim"


@pytest.mark.slow
def test_a_final_verdict_that_flips_names_the_earlier_one_from_then_on(analyzed):
    first = analyzed.run("analyze")
    analyzed.write_activity(spillover=1.6)
    restated = analyzed.run("analyze")
    assert first["conclusion"] == restated["conclusion"] == "biased" and "replaces" not in restated

    analyzed.write_activity(spillover=0)
    flipped = analyzed.run("analyze")
    earlier = ip.read_result("exp", home=analyzed.path).replaces
    assert (earlier.version, earlier.verdict) == (restated["version"], "detected")
    assert flipped["metrics"]["sessions"]["verdict"] == "not_detected"
    warning = "the final result for “sessions” was “detected, biased”"
    assert warning in command("analyze", "exp", "--home", analyzed.path).err
    assert warning in analyzed.home.report("exp").read_text()
    assert warning in analyzed.home.index.read_text()
    assert analyzed.run("analyze") == flipped and analyzed.run("verify")["ok"]
    assert analyzed.run("status")["experiments"][0]["stale"] == []

    analyzed.write_activity(spillover=0.01)
    assert analyzed.run("analyze")["replaces"] == flipped["replaces"]


def test_a_flip_on_another_source_names_the_first(analyzed):
    shutil.copy(analyzed.activity, analyzed.path / "moved.parquet")
    analyzed.write_activity(spillover=0)
    analyzed.activity.rename(analyzed.path / "other.parquet")
    analyzed.edit({"activity.path": "../moved.parquet"})
    assert "replaces" not in analyzed.run("analyze")
    analyzed.edit({"activity.path": "../other.parquet"})
    assert analyzed.run("analyze")["replaces"]["activity"] == "../activity.parquet"
