"""The checks on each metric's data, on faults and on sound data that resembles them."""

import datetime as dt
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from interference_pipeline.checks.logging_faults import (
    Blanks,
    FaultyRows,
    Repeats,
    blanks_check,
    repeats_check,
)
from interference_pipeline.checks.metric_days import DailyCounts, metric_days_check
from interference_pipeline.design.randomizer import assign
from interference_pipeline.spec import Design
from interference_pipeline_tests.world import START, command

MONDAY, ROWS = dt.date(2026, 3, 2), 5000


def by_day(values, blanks=None, *, baseline=14, blank=None, rows=None):
    """The check on a metric with these daily counts, of which the first are the baseline's."""
    days = [MONDAY + dt.timedelta(day - baseline) for day in range(len(values))]
    values, blanks, rows = (
        dict(zip(days, map(int, counts), strict=False))
        for counts in (values, blanks or [], rows or [ROWS] * len(days))
    )
    return metric_days_check([DailyCounts("m", "x", values, blanks, blank)], rows, MONDAY)


@pytest.mark.parametrize(
    ("status", "values", "settings"),
    [
        ("fail", [300] * 17 + [0] * 11, {}),
        ("fail", [300] * 14 + [0] * 14, {}),
        ("fail", [300] * 20 + [0] + [300] * 7, {}),
        ("fail", [300] * 27 + [0], {}),
        ("fail", [5] * 17 + [0] * 11, {}),
        ("fail", [300] * 3 + [0] * 11, {"baseline": 0}),
        ("fail", [0] * 18 + [300] * 10, {}),
        ("warn", [300] * 17 + [150] * 11, {}),
        ("warn", [300] * 3 + [0] * 2 + [300] * 23, {}),
        ("warn", [300] * 20 + [0] * 8, {"blank": "unmeasured"}),
        ("warn", [300] * 5 + [0] * 2, {"baseline": 0}),
        ("warn", [0] * 18 + [600] * 3 + [0] * 7, {}),
        ("pass", [0] * 14 + [300] * 14, {}),
        ("pass", [0] * 14 + [0, 3, 20, 50, 90, 140, 200], {}),
        ("pass", ([300] * 5 + [0] * 2) * 4, {}),
        ("pass", ([0] * 4 + [900] + [0] * 2) * 4, {}),
        ("pass", [0] * 20 + [1] + [0] * 7, {}),
        ("pass", [300] * 14 + [900] * 14, {}),
        ("pass", [30] * 20 + [0] + [30] * 7, {"rows": [ROWS] * 20 + [100] + [ROWS] * 7}),
        ("pass", [300] * 28, {"rows": [ROWS] * 14 + [3 * ROWS] * 14}),
    ],
)
def test_days_without_a_metrics_data(status, values, settings):
    check = by_day(values, **settings)
    assert (check.status, check.metrics) == (status, ["m"] if status == "fail" else [])


@pytest.mark.parametrize(
    ("blank", "status"), [(None, "fail"), ("unmeasured", "warn"), ("zero", "pass")]
)
def test_a_column_that_goes_partly_blank(blank, status):
    assert by_day([400] * 17 + [300] * 11, [2] * 17 + [100] * 11, blank=blank).status == status


@pytest.mark.parametrize("burst", [1, 10])
@pytest.mark.parametrize("daily", [0.05, 0.3, 1, 3, 10])
def test_a_rare_event_does_not_fail_for_being_rare(daily, burst):
    """`daily` bursts a day, each of about `burst` rows, and half as many at weekends."""
    random, week = np.random.default_rng(0), np.tile([1] * 5 + [0.5] * 2, 4)
    statuses = Counter(
        by_day([random.geometric(1 / burst, n).sum() for n in random.poisson(daily * week)]).status
        for _ in range(200)
    )
    assert statuses["fail"] == 0 and statuses["warn"] <= 10


CLUSTER = np.arange(2400) // 50
DRAWN = assign(CLUSTER, np.zeros(48, np.int32), Design(), 0)


def test_blanks_that_gather_in_clusters_seldom_pass_for_a_gap_between_variants():
    random, p_values = np.random.default_rng(0), []
    for _ in range(400):
        rows = random.poisson(random.gamma(1, 8, len(CLUSTER)))
        blanks = random.binomial(rows, random.beta(2, 10, 48)[CLUSTER])
        p_values.append(FaultyRows(rows.astype(float), blanks.astype(float)).p_value(DRAWN))
    assert 0.02 < np.mean(np.array(p_values) < 0.05) < 0.08


@pytest.mark.parametrize(
    ("shares", "is_ratio", "status"),
    [
        ((0.1, 0.3), False, "fail"),
        ((0.9, 0.8), False, "warn"),
        ((0.2, 0.2), False, "pass"),
        ((0.2, 0.2), True, "warn"),
    ],
)
def test_blanks_by_variant(shares, is_ratio, status):
    blanks = np.random.default_rng(0).binomial(20, np.take(shares, DRAWN.variant))
    found = FaultyRows(np.full(len(CLUSTER), 20.0), blanks.astype(float))
    assert blanks_check(DRAWN, [Blanks("m", "x", None, is_ratio, found)]).status == status


@pytest.mark.parametrize("daily", [0.02, 0.3, 3])
def test_more_events_on_a_day_are_not_taken_for_retries(daily):
    """With only a date, two real events look alike, and treatment triples the events."""
    rates = daily * (1 + 2 * DRAWN.variant)
    events = np.random.default_rng(0).poisson(rates, (14, len(CLUSTER))).astype(float)
    found = FaultyRows(events.sum(axis=0), (events - 1).clip(0).sum(axis=0))
    assert repeats_check(DRAWN, Repeats(found, ["m"], None, False)).status == "pass"


@pytest.mark.parametrize(
    ("shares", "id_column", "status"),
    [
        ((0.04, 0.08), "order_id", "fail"),
        ((0.04, 0.08), None, "warn"),
        ((0.01, 0.08), None, "fail"),
        ((0.04, 0.04), "order_id", "warn"),
        ((0.04, 0.04), None, "pass"),
    ],
)
def test_retries_in_both_variants(shares, id_column, status):
    retries = np.random.default_rng(0).binomial(20, np.take(shares, DRAWN.variant)).astype(float)
    repeats = Repeats(FaultyRows(20 + retries, retries), ["m"], id_column, False)
    assert repeats_check(DRAWN, repeats).status == status


def statuses(look):
    return {c["name"]: c["status"] for c in look["checks"] if c["status"] != "pass"}


def test_a_broken_secondary_metric_leaves_the_primary_ones_conclusion(launched):
    launched.edit({"metrics.views": {"column": "views"}})
    is_early = launched.read_activity()["date"] < START + dt.timedelta(3)
    launched.change_activity(lambda rows: rows.assign(views=rows["views"].where(is_early)))
    look = launched.run("analyze")
    assert statuses(look) == {"metrics_complete": "fail"}
    assert [r["conclusion"] for r in look["metrics"].values()] == ["biased", "check_failed"]
    outcome = command("analyze", "exp", "--strict", "--home", launched.path)
    assert outcome.code == 1 and "Mend the data of “views”" in outcome.out
    assert look["decision"] == "check_failed" and "unreliable" not in outcome.out
    assert "'views' is blank on them" in " ".join(outcome.out.split())


def test_a_metric_whose_unit_column_goes_blank_fails(launched):
    launched.edit({"metrics.sessions.unit": "owner"})
    is_early = launched.read_activity()["date"] < START + dt.timedelta(3)
    launched.change_activity(lambda rows: rows.assign(owner=rows["unit_id"].where(is_early)))
    assert statuses(launched.run("analyze")) == {"metrics_complete": "fail"}


def test_the_design_warns_of_a_metric_that_broke_in_the_baseline(fresh):
    is_early = fresh.read_activity()["date"] < START - dt.timedelta(3)
    fresh.change_activity(lambda rows: rows.assign(sessions=rows["sessions"].where(is_early)))
    (warning,) = fresh.run("design")["warnings"]
    assert warning.startswith("In the baseline: sessions has no data on 3 days")


@pytest.mark.slow
def test_retries_are_found_though_they_have_a_later_time_and_a_row_id_of_their_own(launched):
    treated = launched.assignment().query("variant == 'treatment'")["unit_id"]
    rows = launched.read_activity().astype({"date": "datetime64[us]"})
    rows["event_id"] = np.arange(len(rows))
    clean = launched.run("analyze")["metrics"]
    again = rows[rows["unit_id"].isin(treated) & (rows["date"] >= str(START))][::5]
    rows = pd.concat([again.assign(date=again["date"] + pd.Timedelta(hours=25)), rows])
    rows.assign(id=np.arange(len(rows))).to_parquet(launched.activity)
    assert statuses(launched.run("analyze")) == {"repeated_events": "fail"}
    launched.edit({"activity.event_id": "event_id"})
    assert launched.run("analyze")["metrics"] == clean


@pytest.mark.slow
def test_an_event_id_that_does_not_identify_events_fails(launched):
    launched.change_activity(lambda rows: rows.assign(order=np.arange(len(rows)) // 2))
    launched.edit({"activity.event_id": "order"})
    assert statuses(launched.run("analyze"))["repeated_events"] == "fail"
    launched.edit({"activity.event_id": ["order", "unit_id"]})
    assert not statuses(launched.run("analyze"))
