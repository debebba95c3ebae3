"""SQLite and PostgreSQL, for real."""

import datetime as dt
import sqlite3
import sys
from contextlib import closing
from urllib.parse import quote

import pandas as pd
import pyarrow as pa
import pytest

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.days import Window, WindowRequest
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.interpret.edges import read_edges
from interference_pipeline.inputs.interpret.interactions import last_unused_dates
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.spec import ActivitySource, GraphSource, validate
from interference_pipeline_tests.logs import LogWorld
from interference_pipeline_tests.servers import PASSWORD, free_port
from interference_pipeline_tests.world import command

FIRST, WEEK = dt.date(2025, 1, 1), Window(dt.date(2025, 7, 1), dt.date(2025, 7, 7))
SECRETS = ("hunter2", "Zq/81x", "Zq%2F81x")


def read(units=("a",), **settings):
    """The units' totals of x in the week, and how many rows were fetched."""
    source = ActivitySource(connection_env="WAREHOUSE_URL", **settings)
    with temporary_reader() as reader:
        period = WindowRequest(WEEK.last, WEEK.length)
        activity = Activity(reader, source, [Measure("x")], local_totals, (), period)
        found = activity.reduce([WEEK], pa.array(units, pa.large_string()))
    assert not found.problems
    return found.totals[Measure("x")][0].tolist(), sum(activity.days.values())


def a_year():
    """A row at the first and at the last second of each day, whose x is the day of the year."""
    days = pd.date_range(FIRST, periods=365)
    times = days.append(days + pd.Timedelta(seconds=86_399))
    return pd.DataFrame({"unit_id": "a", "date": times, "x": times.day_of_year})


DATES = {
    "timestamp": lambda time: time,
    "with a zone": lambda time: time.dt.tz_localize("UTC"),
    "date": lambda time: time.dt.date,
    "text": lambda time: time.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "text with an offset": lambda time: (
        time.dt.tz_localize("UTC").dt.tz_convert("Pacific/Auckland").astype(str)
    ),
    "seconds": lambda time: time.dt.as_unit("s").astype("int64"),
    "milliseconds": lambda time: time.dt.as_unit("ms").astype("int64"),
    "20250701": lambda time: time.dt.strftime("%Y%m%d").astype(int),
    "unsorted": lambda time: time.dt.strftime("%d/%m/%Y"),
}


@pytest.mark.parametrize("form", DATES)
def test_only_the_days_that_are_needed_are_fetched(database, form):
    # With only a few rows a day, the wanted days might hold nothing but stray ones.
    year = pd.concat([a_year()] * 3)
    database.load("events", year.assign(date=lambda rows: DATES[form](rows["date"])))
    totals, rows = read(table="events")
    assert totals == [6 * sum(range(182, 189))]
    assert rows == 3 * 730 if form == "unsorted" else rows < 3 * 40


def test_only_the_columns_that_are_needed_are_fetched(postgresql):
    postgresql.load("events", a_year())
    postgresql.run("create view guarded as select *, 1 / (x - x) as boom from events")
    assert read(table="public.guarded")[0] == [2590]
    with pytest.raises(InputError, match="division by zero"):
        read(query="select unit_id, date, boom as x from guarded")


def test_a_query_is_the_users_own_and_a_name_is_only_a_name(database):
    database.load(name := 'It\'s "odd"; --', a_year())
    assert read(table=name)[0] == [2590]
    query = """with e as (select * from "It's ""odd""; --") -- all of it
        select unit_id, date, 2 * x as x from e where unit_id like 'a%'; -- done"""
    assert read(query=query)[0] == [5180]
    with pytest.raises(InputError, match=r"table events: it cannot be read .*events"):
        read(table="events")


def test_postgresqls_own_types_are_read_as_it_prints_them(postgresql):
    one = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
    postgresql.run(
        "create table t (unit_id uuid, date timestamptz, x numeric(20, 2), kind char(9), on_ bool)",
        f"insert into t values ('{one}', '2025-07-08 08:59+09', 10.25, 'text', true), "
        f"('{one}', '2025-07-08 09:00+09', 7, 'text', true), "
        f"('{one}', '2025-07-02', null, 'text', true), ('{one}', '2025-07-02', 3, 'text', false)",
    )
    assert read([one], table="t", where={"kind": "text", "on_": "true"})[0] == [10.25]


def test_sqlites_cells_may_change_type_far_down(sqlite):
    rows = [(7, "2025-07-01", 1)] * 5000 + [("a", "2025-07-01", 0.1), (2**62 + 1, "2025-07-01", 2)]
    with closing(sqlite3.connect(sqlite.url.removeprefix("sqlite:///"))) as file, file:
        file.execute("create table t (unit_id, date, x)")
        file.executemany("insert into t values (?, ?, ?)", [*rows, ("a", "2025-07-01", None)])
    assert read(["4611686018427387905", "7", "a"], table="t")[0] == [2, 5000, 0.1]


def test_a_graphs_dates_are_seen_whatever_their_name(database):
    rows = pd.DataFrame({"a": [1, 2], "b": [2, 3], "connected": [FIRST, WEEK.last]})
    source = GraphSource(**database.load("friends", rows), source="a", target="b")
    with temporary_reader() as reader:
        edges = read_edges(reader, source, local_totals)
        assert last_unused_dates(edges.source, source, local_totals) == {"connected": WEEK.last}


def test_a_query_cannot_write(postgresql):
    postgresql.load("events", a_year())
    postgresql.run(
        "create function wipe() returns int language sql as 'delete from events; select 1'"
    )
    with pytest.raises(InputError, match="read-only transaction"):
        read(query="select unit_id, date, wipe() as x from events")
    assert postgresql.rows("select count(*) from events") == [(730,)]


def test_a_missing_sqlite_file_is_not_created(sqlite, tmp_path):
    with pytest.raises(InputError, match="cannot be reached"):
        read(table="events")
    assert not list(tmp_path.iterdir())


def test_a_missing_variable_or_driver_gets_its_cure(monkeypatch):
    monkeypatch.delenv("WAREHOUSE_URL", raising=False)
    with pytest.raises(InputError, match="WAREHOUSE_URL is not set"):
        read(table="events")
    monkeypatch.setenv("WAREHOUSE_URL", "snowflake://me:hunter2@127.0.0.1:1/db")
    monkeypatch.setitem(sys.modules, "snowflake", None)
    client = "interference_pipeline.inputs.locate.clients.snowflake"
    monkeypatch.delitem(sys.modules, client, raising=False)
    with pytest.raises(InputError, match=r"\[snowflake\]"):
        read(table="events")


@pytest.mark.parametrize("key", ["path", "connection_env"])
def test_a_url_in_the_settings_is_refused_and_not_repeated(key):
    with pytest.raises(InputError, match="environment variable") as raised:
        validate(ActivitySource, {key: "postgresql://me:hunter2@127.0.0.1/db", "table": "t"})
    assert "hunter2" not in str(raised.value)


def broken_urls(url):
    written = quote(PASSWORD, safe="")
    place = url.rpartition("@")[2]
    return [
        url.replace(written, f"{written}0"),
        url.replace(place, f"127.0.0.1:{free_port()}/db"),
        f"postgresql://analyst:hunter2%zz@{place}",
        f"postgresql://{place}?user=analyst&password=hunter2&colour=red",
        f"{url}_absent",
        url.replace("postgresql", "oracle"),
    ]


@pytest.mark.dagster_on_disk
@pytest.mark.slow
def test_no_secret_is_stored_or_shown(postgresql, log, tmp_path, monkeypatch):
    world = LogWorld(tmp_path / "home").create(postgresql.load("messages", log))

    def shown(*arguments):
        return command(*arguments, "--home", world.path)

    said = [shown(verb, "exp") for verb in ("design", "launch", "analyze", "verify", "history")]
    said.append(shown("export", "exp", "--format", "database"))
    assert [outcome.code for outcome in said] == [0] * 6
    for url in broken_urls(postgresql.url):
        monkeypatch.setenv("WAREHOUSE_URL", url)
        failed = [shown("analyze", "exp"), shown("export", "exp", "--format", "database")]
        assert all(outcome.code == 2 and "WAREHOUSE_URL" in outcome.err for outcome in failed)
        said += [*failed, shown("status")]
    stored = [file.read_bytes() for file in world.path.rglob("*") if file.is_file()]
    everything = b"".join(stored) + str(said).encode()
    assert b"password authentication failed" in b"".join(
        file.read_bytes() for file in (world.path / "dagster").rglob("*.db*")
    )
    assert [secret for secret in SECRETS if secret.encode() in everything] == []


@pytest.mark.slow
def test_a_change_is_noticed_and_a_dropped_connection_stores_nothing(postgresql, log, tmp_path):
    world = LogWorld(tmp_path / "home").create(postgresql.load("messages", log))
    versions = world.run_through()
    world.run("analyze")
    assert world.store.current_id("outcomes") == versions["outcomes"]
    postgresql.run("update messages set length = 2 * length")
    world.run("analyze")
    assert world.store.current_id("outcomes") != versions["outcomes"]

    before = world.run("history")
    postgresql.run(
        "create function cut(n bigint) returns float language plpgsql as 'begin if n > 400000 then "
        "perform pg_terminate_backend(pg_backend_pid()); end if; return 1; end' stable"
    )
    rows = "select *, row_number() over () as n from messages, generate_series(1, 60)"
    query = f"select sender, receiver, sent_at, kind, cut(n) as length from ({rows}) as r"
    world.edit({"activity.table": None, "activity.query": query})
    assert "Nothing was stored" in world.refuses("analyze")
    assert world.run("history") == before and world.run("verify")["ok"]
