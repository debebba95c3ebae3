"""Faults that people report to experiment tools, from the design to the result.

Each folder of `cases` holds made-up data of 600 users. The right values come from pandas.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from interference_pipeline.clustering.multilevel import kaminpar_is_installed
from interference_pipeline_tests.world import World, succeeds

CASES = Path(__file__).parent / "cases"
pytestmark = pytest.mark.skipif(
    not kaminpar_is_installed(), reason="the data follows an assignment that needs KaMinPar"
)


class Case(World):
    """The experiment is called x, since its seed and so its assignment follow from its name."""

    def __init__(self, name, folder):
        super().__init__(shutil.copytree(CASES / name, folder / name), "x")
        shutil.copy(CASES / "graph.csv", self.path)
        self.home.experiments.mkdir()
        shutil.move(self.path / "x.yaml", self.home.experiments)

    def analyzed(self):
        self.run("design")
        self.run("launch")
        return self.run("analyze")

    def with_settings(self, changes):
        self.edit(changes)
        return self.run("analyze")

    @property
    def page(self):
        return self.home.report("x").read_text()


@pytest.fixture
def case(tmp_path):
    return lambda name: Case(name, tmp_path)


def troubled(look):
    return {c["name"]: (c["status"], c["message"]) for c in look["checks"] if c["status"] != "pass"}


def control(look, metric):
    return look["metrics"][metric]["control_mean"]


def plain_difference(look, metric):
    means = {c["variant"]: c["mean"] for c in look["metrics"][metric]["cell_means"][:2]}
    return means["treatment"] - means["control"]


@pytest.mark.slow
def test_a_renamed_event_fails_a_check_that_names_its_empty_days(case):
    look = (home := case("event_renamed")).analyzed()
    status, message = troubled(look)["metrics_complete"]
    assert (status, look["conclusion"]) == ("fail", "check_failed")
    days = ", ".join(f"2026-03-0{day}" for day in range(5, 10))
    assert f"buys has no data on 5 days: {days}," in message and days in home.page
    look = home.with_settings({"metrics.buys.where.event": ["purchase", "order_completed"]})
    assert not troubled(look) and control(look, "buys") == pytest.approx(0.944, abs=5e-4)


@pytest.mark.slow
def test_lost_measurements_are_not_taken_for_an_effect(case):
    look = (home := case("blank_numerator")).analyzed()
    status, message = troubled(look)["blanks_balanced"]
    assert (status, look["conclusion"]) == ("fail", "check_failed")
    assert "The variants differ in blanks" in message and "`blank: unmeasured`" in message
    look = home.with_settings({"metrics.latency.blank": "unmeasured"})
    assert troubled(look)["blanks_balanced"][0] == "warn"
    assert control(look, "latency") == pytest.approx(501.0, abs=0.05)
    assert plain_difference(look, "latency") == pytest.approx(-2.2, abs=0.05)
    assert not troubled(home.with_settings({"metrics.latency.blank": "zero"}))


@pytest.mark.slow
def test_retried_events_are_counted_by_variant_and_then_dropped(case):
    look = (home := case("retried_events")).analyzed()
    status, message = troubled(look)["repeated_events"]
    assert status == "fail" and "`activity.event_id: order_id`" in message
    assert "442 of 1,916 rows (23.1%) in treatment and 0 of 1,424" in message
    spoilt = {name for name, r in look["metrics"].items() if r["conclusion"] == "check_failed"}
    assert spoilt == {"orders", "revenue"}
    look = home.with_settings({"activity.event_id": "order_id"})
    assert not troubled(look) and "Dropped 442 rows" in home.page
    assert plain_difference(look, "orders") == pytest.approx(-0.02)
    assert not troubled(home.with_settings({"activity.event_id": []}))


@pytest.mark.slow
def test_revenue_per_order_needs_a_counted_denominator(case):
    home = case("revenue_per_order")
    assert "`per: {column: order_id, aggregate: count}`" in home.refuses("design")
    home.edit({"metrics.aov.per": {"column": "order_id", "aggregate": "count"}})
    assert control(home.analyzed(), "aov") == pytest.approx(34.82, abs=0.005)
    assert "“amount”, over the number of rows with a value in “order_id”" in home.page


@pytest.mark.slow
def test_a_rollout_after_the_end_is_no_serving_fault(case):
    look = (home := case("exposures_after_end")).analyzed()
    assert "Set `exposures.date: seen_at`" in troubled(look)["served_one_variant"][1]
    look = home.with_settings({"exposures.date": "seen_at"})
    assert not troubled(look) and look["conclusion"] != "check_failed"


def test_exposures_from_before_the_flag_loaded_are_dropped_with_a_warning(case):
    look = (home := case("exposure_flag_not_loaded")).analyzed()
    ((status, message),) = troubled(look).values()
    assert status == "warn" and "Left out 40 rows" in message and "'false'" in message
    assert "Left out 40 rows" in home.page


def test_a_row_from_the_future_brings_no_days_with_it(case):
    look = (home := case("future_row")).analyzed()
    assert (look["status"], look["days"], look["planned_days"]) == ("interim", 2, 8)
    assert control(look, "y") == pytest.approx(3.23)
    files = ["--graph", home.path / "graph.csv", "--activity", home.path / "before.csv.gz"]
    file = succeeds("init", "new", *files, "--home", home.path)["file"]
    assert "start: 2026-03-02\n" in Path(file).read_text()


@pytest.mark.slow
def test_a_placeholder_date_is_dropped_and_counted(case):
    look = (home := case("placeholder_date")).analyzed()
    assert not troubled(look) and control(look, "y") == pytest.approx(3.185)
    assert "Left out 1 row with a placeholder for a date" in home.page


@pytest.mark.slow
def test_advice_on_refunds_names_the_floor_and_following_it_helps(case):
    look = (home := case("cap_ignores_refunds")).analyzed()
    (warning,) = look["metrics"]["net"]["warnings"]
    assert "`floor: 0.01`" in warning and "cap" not in warning
    look = home.with_settings({"metrics.net.floor": 0.01})
    assert not look["metrics"]["net"]["warnings"]
    assert plain_difference(look, "net") == pytest.approx(0.825, abs=5e-4)


@pytest.mark.slow
def test_postgresqls_money_and_decimals_are_numbers(case, postgresql):
    home = case("pg_money")
    postgresql.load("typed", pd.read_csv(home.path / "rows.csv.gz"))
    postgresql.run(
        "create table orders as select user_id, day::date, a::numeric::money as price, "
        "a::numeric(12, 2) as price_numeric, 2::numeric(4, 2) as tier from typed"
    )
    look = home.analyzed()
    assert [control(look, name) for name in look["metrics"]] == pytest.approx([5.527] * 3, abs=5e-4)
