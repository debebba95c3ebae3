"""An export to a table that someone has altered, or that the role may only write rows to."""

import uuid

import pytest

from benchmarks.serving import assignment
from interference_pipeline.errors import InputError
from interference_pipeline.warehouse.database_export import replace_table

NUMBERS = [str(10_000_000 + at) for at in range(8)]
UUIDS = [str(uuid.UUID(int=at + 10)) for at in range(8)]


def export(ids, experiment="exp", **more):
    replace_table(assignment(ids), experiment, "WAREHOUSE_URL", "served", **more)


def held(database):
    return sorted(unit for (unit,) in database.rows("select cast(unit_id as text) from served"))


@pytest.mark.parametrize(
    ("kind", "ids"),
    [("bigint", NUMBERS), ("integer", NUMBERS), ("numeric", NUMBERS), ("uuid", UUIDS)],
)
def test_ids_are_converted_exactly_to_the_columns_type(postgresql, kind, ids):
    export(ids[:4])
    postgresql.run(
        f"alter table served alter unit_id type {kind} using unit_id::{kind}, "
        "alter stratum type smallint"
    )
    export(ids)
    assert held(postgresql) == ids


@pytest.mark.parametrize(
    ("kind", "odd", "problem"),
    [
        ("bigint", "007", "column 'unit_id' would not keep the values exactly, such as '007'"),
        ("bigint", "abcdefgh", "invalid input syntax for type bigint"),
        ("real", "16777217", "would not keep the values exactly"),
        ("varchar(8)", "123456789", "too long"),
    ],
)
def test_an_id_that_the_column_cannot_hold_is_refused(postgresql, kind, odd, problem):
    export(["1", "2"])
    postgresql.run(f"alter table served alter unit_id type {kind} using unit_id::{kind}")
    with pytest.raises(InputError, match=problem):
        export(["3", odd])
    assert held(postgresql) == ["1", "2"]


def test_sqlites_silent_conversion_is_caught_too(sqlite):
    sqlite.run("create table served (unit_id int, cluster_id, stratum, arm, variant, experiment)")
    export(NUMBERS)
    with pytest.raises(InputError, match="such as '007'"):
        export(["1", "007"])
    assert held(sqlite) == NUMBERS


def test_rows_that_a_trigger_swallows_are_missed(postgresql):
    export(NUMBERS[:2])
    postgresql.run(
        "create function skip() returns trigger language plpgsql as 'begin return null; end'",
        "create trigger skip before insert on served for each row execute function skip()",
    )
    with pytest.raises(InputError, match="would hold 0 rows where 8 were sent"):
        export(NUMBERS)
    assert held(postgresql) == NUMBERS[:2]


def test_a_role_that_may_only_write_rows_can_export(postgresql, monkeypatch):
    export(NUMBERS[:2])
    role = f"writer_{uuid.uuid4().hex}"
    postgresql.run(
        f"create role {role} login password 'made-up'",
        "revoke create on schema public from public",
        f"grant select, insert, delete on served to {role}",
    )
    monkeypatch.setenv(
        "WAREHOUSE_URL", f"postgresql://{role}:made-up@{postgresql.url.split('@')[1]}"
    )
    export(NUMBERS)
    assert held(postgresql) == NUMBERS
