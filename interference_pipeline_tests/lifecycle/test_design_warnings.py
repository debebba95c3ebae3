"""What the analysis would warn of is said at the design, and again by the launch's preview."""

import datetime as dt

import pandas as pd
import pytest

from interference_pipeline.orchestration.instance import site_of
from interference_pipeline.orchestration.launchpads import launch_config
from interference_pipeline_tests.world import DAYS, START, World

pytestmark = pytest.mark.slow
FEW = [f"u{number}" for number in range(4)]


def preview(world, kind):
    config = launch_config(site_of(world.home), world.name)["ops"]["pin_design"]["config"]
    lines = config["freezes"].splitlines()
    return [line.removeprefix(f"{kind}: ") for line in lines if line.startswith(kind)]


def add_metrics(rows):
    is_few, day = (
        rows["unit_id"].isin(FEW),
        (pd.to_datetime(rows["date"]) - pd.Timestamp(START)).dt.days,
    )
    level = 10 * rows["unit_id"].str[1:].astype(int)
    return rows.assign(
        whales=rows["views"] + 500 * is_few,
        earlier=rows["views"] + 500 * is_few * (day < -DAYS),
        hidden=level + rows["views"] + 500 * is_few * (day >= -DAYS),
        rare=rows["unit_id"].str.endswith("77").astype(int),
        new=rows["views"] * (day >= 0),
    )


def test_each_metric_is_warned_of_before_the_launch_and_the_advice_works(fresh):
    names = ("whales", "earlier", "hidden", "rare", "new")
    fresh.change_activity(add_metrics)
    fresh.edit({f"metrics.{name}": {"column": name} for name in names})
    warnings = fresh.run("design")["warnings"]
    about = {w.split("`")[1]: w for w in warnings if w.startswith("In the baseline of")}
    assert list(about) == list(names[:4]) and "had a value other than 0" in about["rare"]
    assert all("5 of 2,3" in about[name] and "`cap: 0.99`" in about[name] for name in names[:2])
    assert "of the variance" in about["hidden"]
    assert set(about.values()) <= set(preview(fresh, "Warning"))
    fresh.edit({"metrics.whales.cap": 0.99, "metrics.rare.cap": 0.9})
    warnings = " ".join(fresh.run("design")["warnings"])
    assert "`whales`" not in warnings and "`rare`: It would allow no test" in warnings


@pytest.mark.parametrize(
    ("design", "is_foreseen"), [({}, False), ({"treated": 0.2, "unit_arm": 1}, True)]
)
def test_extrapolation_is_foreseen_as_the_analysis_finds_it(fresh, design, is_foreseen):
    fresh.edit({"design": {"clusters": 48, **design}})
    assert any("extrapolated" in w for w in fresh.run("design")["warnings"]) == is_foreseen
    fresh.run("launch"), fresh.write_activity()
    doubts = fresh.run("analyze")["metrics"]["sessions"]["shape"]["doubts"]
    assert ("ends_unseen" in doubts) == is_foreseen


def test_the_preview_has_the_commands_refusals_and_warnings(designed):
    designed.edit({"design.clusters": 50})
    assert preview(designed, "Refused")[0] in designed.refuses("launch")
    designed.edit({"design.clusters": 48})
    designed.edit({"end": START + dt.timedelta(DAYS)}, "other")
    other = World(designed.path, "other")
    other.run("design"), other.run("launch")
    designed.change_activity(lambda rows: rows[1:])
    shown = preview(designed, "Warning")
    assert not preview(designed, "Refused") and shown == designed.run("launch")["warnings"]
    for warning, words in zip(shown, ("overlaps other", "has passed", "have changed"), strict=True):
        assert words in warning


def test_the_preview_foresees_that_no_csv_is_written(fresh):
    fresh.graph.write_text(fresh.graph.read_text() + "=1+1,u1\n-5,u1\n")
    fresh.run("design")
    assert "run 1 id ('=1+1') as a formula" in preview(fresh, "Warning")[-1]
    assert "run 1 id ('=1+1') as a formula" in fresh.run("launch")["warnings"][-1]
