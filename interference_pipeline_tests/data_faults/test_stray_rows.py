"""A few rows with wrong dates decide nothing, and quiet days are not taken for such rows."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.days import WindowRequest, arrived_days
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.interpret.edges import read_edges
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.spec import ActivitySource, GraphSource
from interference_pipeline_tests.logs import GRAPH_DAYS
from interference_pipeline_tests.world import DAYS, START

MONDAY = dt.date(2026, 3, 2)


def by_day(counts):
    """From a list of days' rows, or a mapping from the day's number."""
    numbered = counts.items() if isinstance(counts, dict) else enumerate(counts)
    return {MONDAY + dt.timedelta(day): rows for day, rows in numbered if rows}


STRAYS = {
    "years ahead": ([600] * 10, {1800: 1}),
    "the next day": ([600] * 10, {10: 3}),
    "a few on every later day": ([600] * 10, dict.fromkeys(range(10, 60), 2)),
    "after the only day": ([600], dict.fromkeys(range(1, 28), 1)),
    "wrong clocks at scale": ([10**8] * 10, {10: 10**5, 11: 10**4, 40: 900}),
    "before the first day": ([600] * 10, {-3: 1, -400: 2}),
    "on a day that is missing": ([600, 600, 0, 600, 600], {2: 4}),
    "a default with many rows": ([600] * 10, {-20_514: 9000}),
    "beside a small log": ([8] * 20, {60: 1}),
}
NATURAL = {
    "quiet weekends": [500, 500, 500, 500, 500, 2, 1] * 3,
    "a holiday": [700] * 8 + [9] + [700] * 3,
    "growth": [round(1.1**day) for day in range(100)],
    "decline": [round(1.1**day) for day in range(100)][::-1],
    "a bulk import": [10**6] + [100] * 40,
    "a sale": [300] * 20 + [9000] * 3 + [300] * 20,
    "a tiny table": [1, 0, 0, 2, 1, 0, 1],
    "a long pause": [500] * 20 + [0] * 200 + [400],
}


@pytest.mark.parametrize("kind", STRAYS)
def test_days_with_only_stray_rows_have_not_arrived(kind):
    real, strays = map(by_day, STRAYS[kind])
    assert arrived_days(real | strays) == real


@pytest.mark.parametrize("kind", NATURAL)
def test_days_that_are_quiet_by_nature_have_arrived(kind):
    assert arrived_days(rows := by_day(NATURAL[kind])) == rows


@pytest.mark.parametrize("log", ["email_eu", "mathoverflow"])
def test_every_day_of_a_real_log_has_arrived(datasets, log):
    seconds = pd.read_csv(datasets / f"logs/{log}.txt.gz", sep=" ", header=None)[2]
    rows = by_day((seconds // 86_400).value_counts().to_dict())
    assert arrived_days(rows) == rows


def with_rows_on(rows, days):
    strays = rows.head(len(days)).assign(date=[START + dt.timedelta(day) for day in days])
    return pd.concat([rows, strays.assign(sessions=1000)])


def test_strays_on_the_remaining_days_change_no_figure_and_make_nothing_final(launched):
    launched.write_activity(days=2)
    clean = launched.run("analyze")
    launched.change_activity(lambda rows: with_rows_on(rows, range(2, DAYS + 3)))
    look = launched.run("analyze")
    assert (look["status"], look["days"], look["metrics"]) == ("interim", 2, clean["metrics"])
    assert "Left out 5 rows on days that have too few" in launched.home.report("exp").read_text()
    launched.change_activity(lambda rows: rows.query("date < @START or sessions == 1000"))
    assert "apart from 5 stray rows" in launched.refuses("analyze")


def test_an_old_stray_does_not_lengthen_the_baseline(launched):
    launched.change_activity(lambda rows: rows[rows["date"] >= START - dt.timedelta(3)])
    launched.run("analyze")
    clean = launched.store.current("outcomes").read()
    launched.change_activity(lambda rows: with_rows_on(rows, [-6, -300]))
    launched.run("analyze")
    assert launched.store.current("outcomes").read().equals(clean)


def test_a_stray_does_not_move_the_end_of_a_graph_from_a_log(log, tmp_path):
    stray = log.head(1).assign(sent_at=pd.Timestamp("2031-01-01"))
    pd.concat([log, stray]).to_parquet(file := tmp_path / "log.parquet")
    ends = {"source": "sender", "target": "receiver"}
    source = GraphSource(path=str(file), date="sent_at", days=GRAPH_DAYS, **ends)
    with temporary_reader() as reader:
        assert read_edges(reader, source, local_totals).window.last == log["sent_at"].max().date()


def a_month():
    days = np.repeat(pd.date_range(MONDAY, periods=30).strftime("%Y-%m-%d"), 50)
    return pd.DataFrame({"unit_id": "a", "date": days})


def opened(period=None, **place):
    with temporary_reader() as reader:
        return Activity(reader, ActivitySource(**place), [], local_totals, wanted_days=period)


@pytest.mark.parametrize(
    "placeholder",
    ["0001-01-01", "0001-01-01T00:00:00Z", "9999-12-31 23:59:59", "1899-12-30", "0000-00-00", "0"],
)
@pytest.mark.parametrize("timezone", ["UTC", "America/New_York"])
def test_placeholders_belong_to_no_window(tmp_path, placeholder, timezone):
    rows = pd.concat([a_month(), pd.DataFrame({"unit_id": ["a"], "date": placeholder})])
    rows.to_csv(file := tmp_path / "a.csv", index=False)
    activity = opened(path=str(file), timezone=timezone, naive_timestamps="utc")
    assert (activity.calendar.placeholders, len(activity.days)) == (1, 30)


@pytest.mark.parametrize("misread", ["0026-03-05", "soon", ""])
def test_what_is_no_placeholder_is_still_refused_at_its_line(tmp_path, misread):
    odd = pd.DataFrame({"unit_id": "a", "date": ["0001-01-01", misread]})
    pd.concat([a_month(), odd]).to_csv(file := tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=r"line 1,?503: .* is not a date \(1 such row"):
        opened(path=str(file))


@pytest.mark.parametrize("stray", ["2031-05-06", "infinity", "-infinity", "0001-01-01"])
def test_a_databases_last_day_is_not_a_strays(postgresql, stray):
    place = postgresql.load("events", a_month())
    postgresql.run(
        "alter table events alter date type timestamp using date::timestamp",
        f"insert into events values ('a', '{stray}')",
    )
    assert max(opened(WindowRequest(days=1), **place).days) == MONDAY + dt.timedelta(29)
