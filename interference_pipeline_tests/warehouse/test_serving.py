"""Each export, as the program that is to serve it reads it. The platforms' SDKs run offline."""

import sqlite3
from contextlib import closing, contextmanager

import pytest

from benchmarks.serving import assignment, flagd, growthbook, launchdarkly, sqlite_file
from interference_pipeline.errors import InputError
from interference_pipeline.warehouse import exports
from interference_pipeline.warehouse.database_export import replace_table

IDS = [
    "007",
    "7",
    "70",
    "NA",
    "null",
    "é",
    "e\u0301",
    "a b",
    "a'b",
    "A",
    "a",
    "12345678901234567890",
]
STRANGERS = ["0", "07", "b", "a "]


@pytest.mark.parametrize("platform", [flagd, growthbook, launchdarkly, sqlite_file])
def test_everyone_is_served_their_variant(platform, tmp_path):
    rows = assignment(IDS)
    expected = [variant or "outside" for variant in rows["variant"].to_pylist()]
    with contextmanager(platform)(rows, tmp_path) as served:
        assert list(map(served, IDS + STRANGERS)) == expected + ["outside"] * len(STRANGERS)
        # This is what the platforms are warned of.
        assert (served(7) == "control") == (platform is sqlite_file)


def test_a_big_segment_without_its_store_serves_the_default(tmp_path):
    big = contextmanager(launchdarkly)(assignment(IDS), tmp_path, unbounded=True, generation=1)
    with big as served:
        assert set(map(served, IDS)) == {"outside"}


@pytest.mark.parametrize(
    ("platform", "size", "words"),
    [
        ("launchdarkly", 45_000, []),
        ("launchdarkly", 45_001, ["big-segment store"]),
        ("flagd", 15_000, []),
        ("flagd", 15_001, ["Every evaluation"]),
        ("growthbook", 45_001, []),
        ("growthbook", 150_001, ["Every evaluation"]),
    ],
)
def test_a_platform_is_warned_of_where_it_stops_working(platform, size, words):
    found = exports.serving_warnings(assignment([f"u{at}" for at in range(size)]), platform)
    assert len(found) == len(words) and all(map(str.__contains__, found, words))
    assert "the integer 7 matches nobody" in exports.serving_warnings(assignment(IDS), platform)[0]


def test_a_table_is_replaced_whole_or_not_at_all(database):
    def held():
        return sorted(database.rows("select unit_id, variant from served"))

    def pairs(ids):
        return sorted(zip(ids, assignment(ids)["variant"].to_pylist(), strict=True))

    replace_table(assignment(IDS), "exp", "WAREHOUSE_URL", "Feed's")
    database.run("""create view served as select * from "Feed's" """)
    assert held() == pairs(IDS)
    replace_table(assignment(IDS[:4]), "exp", "WAREHOUSE_URL", "Feed's")
    with pytest.raises(InputError, match="is as it was"):
        replace_table(assignment([*IDS, IDS[0]]), "exp", "WAREHOUSE_URL", "Feed's")
    with pytest.raises(InputError, match="holds the assignment of 'exp'"):
        replace_table(assignment(IDS), "other", "WAREHOUSE_URL", "Feed's")
    assert held() == pairs(IDS[:4])


def test_a_table_of_the_users_is_never_replaced(database):
    database.run("create table users (name text)", "insert into users values ('a')")
    with pytest.raises(InputError, match="left as it is"):
        replace_table(assignment(IDS), "exp", "WAREHOUSE_URL", "users")
    assert database.rows("select * from users") == [("a",)]


def test_the_command_hands_the_launched_assignment_back(launched, database):
    expected = [tuple(row) for row in launched.assignment().astype(object).to_numpy()]
    assert "--connection-env" in launched.refuses("export", "--format", "database")
    launched.run("export", "--format", "database", "--connection-env", "WAREHOUSE_URL")
    assert sorted(database.rows("select * from exp_assignment")) == [(*r, "exp") for r in expected]
    (file,) = launched.run("export", "--format", "sqlite")["files"]
    with closing(sqlite3.connect(file)) as local:
        assert local.execute("select * from assignment").fetchall() == expected
