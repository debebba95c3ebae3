"""Databases and object stores are asked for changes once an interval, whoever wants to know."""

import time
from types import SimpleNamespace

import dagster as dg
import pytest

from interference_pipeline.inputs.locate import object_stores
from interference_pipeline.inputs.reader import database_marker
from interference_pipeline.lifecycle import polling
from interference_pipeline.orchestration.instance import site_of
from interference_pipeline.orchestration.location import build_definitions
from interference_pipeline.spec import Source
from interference_pipeline_tests.world import succeeds


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(minutes=0, time=lambda: 60 * clock.minutes)
    monkeypatch.setattr(polling, "time", clock)
    return clock


@pytest.fixture
def ticks(launched, clock):
    """Run both sensors twice at each of these minutes, and give the minutes that start a run."""
    definitions, cursor = build_definitions(site_of(launched.home)), None

    def run(*minutes):
        nonlocal cursor
        started = []
        for clock.minutes in sorted(minutes * 2):
            context = dg.build_sensor_context(instance, cursor, definitions=definitions)
            definitions.resolve_sensor_def("new_experiments").evaluate_tick(context)
            result = definitions.resolve_sensor_def("new_data").evaluate_tick(context)
            cursor, started = result.cursor, started + [clock.minutes] * len(result.run_requests)
        return started

    with dg.DagsterInstance.ephemeral() as instance:
        yield run


def is_stale(world):
    return "the source of outcomes has changed" in str(succeeds("status", "--home", world.path))


@pytest.mark.slow
def test_a_bucket_is_listed_once_an_interval(launched, bucket, ticks, monkeypatch):
    launched.edit({"activity.path": bucket.put("events.parquet", launched.activity.read_bytes())})
    launched.run("analyze")
    listings, list_objects = [], object_stores._list_objects
    monkeypatch.setattr(
        object_stores, "_list_objects", lambda *a: listings.append(1) or list_objects(*a)
    )
    bucket.put("events.parquet", launched.read_activity()[1:].to_parquet())
    assert ticks(1, 9, 10, 11, 19, 20, 21, 30) == [20] and len(listings) == 3


@pytest.mark.slow
def test_a_change_in_a_database_shows_in_status_and_starts_a_run(
    launched, sqlite, ticks, clock, monkeypatch
):
    monkeypatch.setenv("INTERFERENCE_POLL_INTERVAL", "1h")
    launched.edit({"activity": sqlite.load("events", launched.read_activity())})
    launched.run("analyze")
    assert ticks(1, 60) == [] and not is_stale(launched)
    sqlite.run("update events set sessions = sessions + 1")
    assert ticks(119) == [] and not is_stale(launched)
    assert ticks(120) == [] and is_stale(launched)
    assert ticks(180, 240) == [180]
    monkeypatch.delenv("WAREHOUSE_URL")
    assert not is_stale(launched)
    monkeypatch.setenv("WAREHOUSE_URL", sqlite.url)
    launched.run("analyze")
    assert ticks(300, 360) == [] and not is_stale(launched)


def test_postgresqls_probe_sees_through_a_view_to_a_partition_and_reads_no_row(postgresql):
    postgresql.run(
        "create table events (x int) partition by list (x)",
        "create table some_events partition of events default",
        "create table unrelated (x int)",
        "create view guarded as select 1 / (x - x) as boom from events",
    )
    source = Source(connection_env="WAREHOUSE_URL", query="select * from guarded; -- all")

    def after(statement):
        postgresql.run(statement)
        # A backend reports its writes as it exits.
        others = "select count(*) from pg_stat_activity where datname = current_database()"
        while postgresql.rows(others) != [(1,)]:
            time.sleep(0.02)
        return str(database_marker(source))

    changes = ["insert into events values (1)", "update events set x = 2", "truncate events"]
    markers = [after(statement) for statement in ("select 1", *changes)]
    assert len(set(markers)) == 4 and after("insert into unrelated values (1)") == markers[-1]
