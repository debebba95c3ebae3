"""A database that aggregates its own rows gives what the same rows give in a file."""

import datetime as dt
import io
import os
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks.databases import counting_bytes
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.days import Window, WindowRequest
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.interpret.edges import read_edges
from interference_pipeline.inputs.interpret.exposure_log import ExposureLog
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.progress import reviewing_statements
from interference_pipeline.spec import ActivitySource, ExposureSource, GraphSource
from interference_pipeline_tests.inputs.random_sources import findings, random_case
from interference_pipeline_tests.logs import LogWorld
from interference_pipeline_tests.world import command

WEEK = Window(dt.date(2025, 7, 1), dt.date(2025, 7, 7))
UNITS = pa.array(["1", "2", "3"], pa.large_string())
SUM = Measure("x")
RANDOM_LOGS = int(os.environ.get("RANDOM_LOGS", 5))
"""Each takes some seconds. Ten or more cover every way of writing a time."""


def require_same_as_file(databases, seed, folder, monkeypatch):
    log, *case = random_case(seed)
    log.to_parquet(file := folder / "log.parquet")
    expected, _ = findings({"path": str(file)}, *case)
    for database in databases:
        monkeypatch.setenv("WAREHOUSE_URL", database.url)
        rows = log
        if database.url.startswith("sqlite"):
            # SQLite has no decimals, and its driver would write a time without its zone.
            zoned = dict.fromkeys(log.select_dtypes("datetimetz"), str)
            rows = log.astype(zoned | {"price": "Float64"})
        found, notes = findings(database.load("events", rows), *case)
        assert all("; aggregated in the database" in note for note in notes), notes
        assert found.keys() == expected.keys()
        for key in expected:
            assert found[key] == expected[key], (database.url[:6], key)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(RANDOM_LOGS))
def test_random_metrics_filters_and_time_zones(postgresql, sqlite, seed, tmp_path, monkeypatch):
    require_same_as_file([postgresql, sqlite], seed, tmp_path, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, RANDOM_LOGS, 6))
def test_random_metrics_in_an_emulator(emulated, seed, tmp_path, monkeypatch):
    require_same_as_file([emulated], seed, tmp_path, monkeypatch)


def a_week(**columns):
    """Six rows a day, two for each unit."""
    return pd.DataFrame(
        {"unit_id": [1, 2, 3] * 14, "date": np.repeat(WEEK.days, 6), "x": 1.5}
    ).assign(**columns)


@contextmanager
def opened(place, measure=SUM, **settings):
    with temporary_reader() as reader:
        source, days = ActivitySource(**place, **settings), WindowRequest(WEEK.last, WEEK.length)
        yield Activity(reader, source, [measure], local_totals, (), days)


def reduced(place, measure=SUM, **settings):
    with opened(place, measure, **settings) as activity:
        return activity.reduce([WEEK], UNITS)


def with_one(rows, column, value):
    rows.loc[20, column] = value
    return rows


DAYS_AS_TEXT = np.repeat(WEEK.days, 6).astype(str)
ONLY_THE_READER_KNOWS = {
    "has text where numbers are needed": (a_week(x="$1.50"), SUM, 21),
    "writes its dates in several ways": (
        with_one(a_week(date=DAYS_AS_TEXT), "date", "4 Jul 2025"),
        SUM,
        21,
    ),
    "spells some ids in several ways": (
        a_week(unit_id=["1", "2", "3", "1.0", "2", "3"] * 7),
        Measure("x", "active_days"),
        7,
    ),
}


@pytest.mark.parametrize("reason", ONLY_THE_READER_KNOWS)
def test_what_only_the_reader_can_interpret_is_fetched_with_a_note(database, reason):
    rows, measure, total = ONLY_THE_READER_KNOWS[reason]
    found = reduced(database.load("events", rows), measure)
    assert found.totals[measure][0].tolist() == [total] * 3
    assert "rows fetched rather than aggregated" in found.notes[0] and reason in found.notes[0]


@pytest.mark.parametrize("value", ["NaN", "Infinity", "-Infinity", "1e15"])
def test_one_unusable_number_among_many_is_named(postgresql, value):
    place = postgresql.load("events", a_week())
    postgresql.run(f"insert into events values (2, '2025-07-03', '{value}')")
    assert "not a finite number under 1e+15 (1 such row in all)" in reduced(place).problems[SUM]


def test_one_missing_date_on_any_day_is_refused(database):
    with pytest.raises(InputError, match=r"is not a date \(1 such row"):
        reduced(database.load("events", with_one(a_week(), "date", None)))


def test_text_is_compared_exactly_whatever_its_collation(database):
    kind = "text collate nocase"
    if database.url.startswith("postgresql"):
        database.run(
            "create collation nocase "
            "(provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
        )
    database.run(
        f"create table events (unit_id int, date date, x int, kind {kind})",
        "insert into events values (1, '2025-07-02', 5, 'sale'), (1, '2025-07-02', 7, 'SALE')",
    )
    place = {"connection_env": "WAREHOUSE_URL", "table": "events"}
    assert reduced(place, where={"kind": "sale"}).totals[SUM][0].tolist() == [5, 0, 0]


def test_a_users_value_is_never_part_of_the_sql(database):
    hostile, shown = "x'); drop table events; -- ? $1 :p0 \\", []
    place = database.load(
        "events", a_week(kind=[hostile, "other"] * 21).rename(columns={"x": 'x"? c9'})
    )
    with reviewing_statements(shown.append):
        found = reduced(place, measure := Measure('x"? c9'), where={"kind": hostile})
    assert found.totals[measure][0].tolist() == [10.5] * 3
    lines = [line for text in shown for line in text.splitlines() if "drop table" in line]
    assert lines and all(line.startswith("-- parameter") for line in lines)


def test_a_gap_is_looked_behind_without_reading_all_of_history(postgresql):
    days = pd.date_range(end=WEEK.last, periods=400).date
    days = [day for day in days if not dt.date(2025, 6, 20) < day < dt.date(2025, 7, 3)]
    place = postgresql.load(
        "events", pd.DataFrame({"unit_id": 1, "date": np.repeat(days, 6), "x": 1})
    )
    with opened(place) as activity:
        assert activity.days_covered(WEEK) == WEEK.days
        assert dt.date(2025, 5, 1) < min(activity.days) < dt.date(2025, 6, 20)


def test_advice_on_an_undated_exposure_log_counts_all_its_rows(database):
    rows = pd.concat([a_week(variant="control")] * 600).rename(columns={"date": "seen_at"})
    source = ExposureSource(**database.load("seen", rows))
    with temporary_reader() as reader:
        log = ExposureLog(reader, source, local_totals, Window(WEEK.last, WEEK.last), ())
        assert "'seen_at', the log has 21,600 rows from outside" in log.advice_on_dates()


def test_a_logs_fractional_weights_and_returns_add_up(postgresql):
    random = np.random.default_rng(0)
    rows = a_week(buyer=random.integers(2, size=42), x=random.normal(2, 3, 42))
    settings = {"source": "unit_id", "via": "buyer", "weight": "x", "date": "date"}
    with temporary_reader() as reader:
        edges = read_edges(
            reader, GraphSource(**postgresql.load("sales", rows), **settings), local_totals
        )
        query = (
            f"select sum(weight), count_if(weight < 0)::int from ({edges.source.query}) "
            "group by source, target order by source, target"
        )
        sums, returns = (column.to_pylist() for column in edges.table.run(query).columns)
    by_pair = rows.groupby(["unit_id", "buyer"])["x"]
    assert sums == pytest.approx(by_pair.sum().tolist(), rel=1e-12)
    assert returns == by_pair.agg(lambda x: (x < 0).sum()).tolist()


@pytest.mark.slow
def test_a_table_that_is_emptied_between_two_statements_is_refused(emulated):
    with opened(emulated.load("events", a_week())) as activity:
        emulated.run("delete from events where unit_id = 2")
        with pytest.raises(InputError, match="changed while it was being read, from 42 rows"):
            activity.reduce([WEEK], UNITS)


@pytest.mark.slow
def test_ten_times_the_events_pull_hardly_more_bytes(postgresql, log, tmp_path):
    world, pulled = LogWorld(tmp_path / "home").create(postgresql.load("messages", log)), []
    world.run("design")
    world.run("launch", "--force")
    random = np.random.default_rng(0)
    for copies in (1, 10):
        # The same pairs of people, at other times.
        rows = pd.concat([log] * copies, ignore_index=True)
        day = rows["sent_at"].dt.floor("D")
        postgresql.load(
            "messages",
            rows.assign(
                sent_at=day + pd.to_timedelta(random.integers(86_400, size=len(rows)), "s")
            ),
        )
        with counting_bytes() as sizes:
            world.run("analyze")
        pulled.append(sum(sizes))
    assert 0 < pulled[1] <= 1.2 * pulled[0]


def test_nothing_is_read_or_stored_until_its_sql_is_confirmed(sqlite, launched, monkeypatch):
    launched.edit({"activity": sqlite.load("events", launched.read_activity())})

    def analyze(answers):
        monkeypatch.setattr("sys.stdin", io.StringIO(answers))
        return command("analyze", "exp", "--confirm-sql", "--home", launched.path)

    refused = analyze("y\nn\n")
    assert refused.code == 130 and refused.err.count("Run this statement?") == 2
    assert "GROUP BY" in refused.err and not launched.store.latest("outcomes")
    assert analyze("y\n" * 99).code == 0 and launched.store.latest("outcomes")


@pytest.mark.parametrize("condition", ["date < '2000-01-01'", "date < '2025-07-01'"])
def test_a_log_with_no_row_on_the_wanted_days_gives_nothing(database, condition):
    earlier = a_week(variant="control").assign(date=lambda rows: rows["date"] - dt.timedelta(99))
    database.load("seen", earlier)
    place = {"connection_env": "WAREHOUSE_URL", "query": f"select * from seen where {condition}"}
    with temporary_reader() as reader:
        log = ExposureLog(reader, ExposureSource(**place, date="date"), local_totals, WEEK, ())
        assert not log.by_unit(UNITS)[0].saw.any()
    with opened(place) as activity:
        assert not activity.days_in([WEEK])


def test_postgresqls_narrow_types_give_what_it_prints(postgresql):
    postgresql.run(
        "create type mood as enum ('up', 'down')",
        "create table events (unit_id numeric, date date, x money, share real, mood mood)",
        "insert into events values (1.0, '2025-07-02', 2.5, 0.1, 'up'), "
        "(1, '2025-07-02', 4, 0.1, 'up'), (1, '2025-07-02', 8, 0.1, 'down'), "
        "(2, '2025-07-02', 16, 0.11, 'up')",
    )
    place = {"connection_env": "WAREHOUSE_URL", "table": "events"}
    with opened(place, where={"share": {"max": "0.1"}, "mood": "up"}) as activity:
        found = activity.reduce([WEEK], UNITS)
        assert found.totals[SUM][0].tolist() == [6.5, 0, 0]
        assert activity.by_day(WEEK, found, np.zeros(3, int))[SUM][1].tolist() == [6.5]
