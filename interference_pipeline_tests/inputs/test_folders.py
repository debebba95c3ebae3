"""A folder's live data is read once, and its files may differ where that does no harm."""

import datetime as dt
import gzip
import json
import sys
from decimal import Decimal

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from interference_pipeline.errors import InputError, ResourceError
from interference_pipeline.inputs.locate.files import files_fingerprint
from interference_pipeline.inputs.sql import cursor, spilling_to
from interference_pipeline_tests.inputs.test_activity import DAY, HEADER, totals
from interference_pipeline_tests.inputs.test_graphs import edges_of

ROW = f"{HEADER}a,{DAY},1\n".encode()


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, bytes):
            (folder / name).write_bytes(content)
        else:
            pq.write_table(
                pa.table({"unit_id": ["a"], "date": [DAY], "x": [1]} | content), folder / name
            )
    return folder


@pytest.mark.parametrize("pattern", ["", "**/*", "**"])
def test_what_is_not_live_data_is_passed_over(tmp_path, pattern):
    stale = ["_temporary/0/a.csv", "d/.staging/a.csv", "d/b.csv.tmp", "d/b.csv._COPYING_"]
    copies = {"d/a.csv.gz": gzip.compress(ROW), "d/a (1).csv": ROW, "d/a.csv.bak": ROW}
    empty = {"d/0": b"", "d/1.gz": gzip.compress(b""), "d/2": b"\n", "d/3": b"unit_id,date\n"}
    put(tmp_path / "_data", dict.fromkeys(["d/a.csv", *stale], ROW) | copies | empty)
    assert totals(tmp_path / "_data" / pattern, ["a"]) == [1]


def test_a_packed_copy_that_differs_is_refused(tmp_path):
    put(tmp_path, {"a.csv": ROW, "a.csv.gz": gzip.compress(ROW + b"b,2026-01-01,1\n")})
    with pytest.raises(InputError, match=r"a copy of a\.csv, but their contents differ"):
        totals(tmp_path, ["a"])


def test_partitions_give_columns_to_json_and_parquet_alike(tmp_path):
    put(tmp_path, {f"j/date={DAY}/unit_id=a%20b/0.json": b'{"x": 2}\n'})
    pd.DataFrame({"unit_id": ["a b"], "date": [DAY], "x": [2]}).to_parquet(
        tmp_path / "p", partition_cols=["date", "unit_id"]
    )
    assert totals(tmp_path / "j", ["a b"]) == totals(tmp_path / "p", ["a b"]) == [2]


def test_a_delta_table_is_read_as_it_stands_now(tmp_path, monkeypatch):
    rows = pd.DataFrame({"unit_id": ["a", "b"], "date": DAY, "x": [1, 2]})
    write_deltalake(folder := tmp_path / "t", rows, partition_by=["unit_id"])
    write_deltalake(folder, rows.assign(x=[5, 7]), mode="overwrite")
    before = files_fingerprint(str(folder), tmp_path)
    DeltaTable(folder).delete("unit_id = 'b'")
    assert files_fingerprint(str(folder), tmp_path) != before
    for path in (folder, folder / "*" / "*.parquet", folder / "unit_id=a", tmp_path):
        assert totals(path, ["a", "b"]) == [5, 0]
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r'pip install "\.\[delta\]"'):
        totals(folder, ["a"])


@pytest.mark.parametrize(
    ("marker", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/h.properties", "Hudi")]
)
def test_other_table_formats_are_refused_by_name(tmp_path, marker, kind):
    put(tmp_path, {marker: b"{}", "data/0.parquet": {}})
    for path in (tmp_path, tmp_path / "data/*.parquet"):
        with pytest.raises(InputError, match=f"{kind} table"):
            totals(path, ["a"])


@pytest.mark.parametrize(
    ("first", "second", "found"),
    [
        ({"x": [1]}, {"x": [0.25]}, {"a": 1.25}),
        ({"x": [2**24 + 1]}, {"x": pa.array([0.5], pa.float32())}, {"a": 2**24 + 1.5}),
        ({"x": [Decimal("7")]}, {"x": [Decimal("0.125")]}, {"a": 7.125}),
        ({"x": [True]}, {"x": ["2.5"]}, {"a": 3.5}),
        ({"x": [None]}, {"x": [2]}, {"a": 2}),
        ({"unit_id": [5.0]}, {"unit_id": ["005"]}, {"5": 1, "005": 1}),
        ({"unit_id": [2**60 + 1]}, {"unit_id": pa.array([5], pa.int8())}, {str(2**60 + 1): 1}),
        ({"date": [str(DAY)]}, {"date": [dt.datetime.combine(DAY, dt.time(5))]}, {"a": 2}),
        ({"unused": [[1]]}, {"unused": ["text"], "more": [1]}, {"a": 2}),
    ],
)
def test_a_type_that_drifts_loses_nothing(tmp_path, first, second, found):
    put(tmp_path, {"0.parquet": first, "1.parquet": second})
    assert totals(tmp_path, list(found)) == list(found.values())


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"0": {"x": [[1]]}, "1": {}}, "column 'x' is .* Give it one type"),
        ({"0": {"unit_id": [2.0**60]}, "1": {"unit_id": ["a"]}}, "digits are lost"),
        ({"0": {"unit_id": [b"\xff\xfe"]}}, "bytes that are not text"),
        ({"0": ROW, "1": ROW.replace(b",x", b",y")}, "1: it has no column 'x', which .*0 has"),
    ],
)
def test_a_used_column_that_cannot_be_joined_is_refused(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        totals(put(tmp_path, files), ["a"])


def test_nested_fields_are_columns(tmp_path):
    put(tmp_path, {"a.parquet": {"p": [{"q": {"v": 4}}]}})
    late = [{"unit_id": "a", "date": str(DAY)}] * 1500
    late.append(late[0] | {"p": {"q": {"v": 4}}})
    put(tmp_path, {"a.jsonl": "\n".join(map(json.dumps, late)).encode()})
    assert [totals(file, ["a"], "p.q.v") for file in tmp_path.iterdir()] == [[4], [4]]


def test_the_limit_on_columns_holds_in_every_format(tmp_path):
    wide = {f"c{at}": [at] for at in range(10_001)}
    put(tmp_path, {"g.parquet": wide, "g.jsonl": json.dumps(wide).encode()})
    for file in tmp_path.iterdir():
        with pytest.raises(InputError, match="Keep at most 10,000"):
            edges_of(file)


def test_running_out_of_memory_is_not_the_files_fault(tmp_path, monkeypatch):
    duckdb.sql(f"copy (select range as a, range + 1 as b from range(300000)) to '{tmp_path}/g.csv'")
    monkeypatch.setenv("INTERFERENCE_MEMORY", "1MB")
    with pytest.raises(
        ResourceError, match="more than the 1MB that INTERFERENCE_MEMORY allows"
    ) as raised:
        edges_of(tmp_path / "g.csv")
    assert "g.csv" not in str(raised.value)


def test_a_query_that_outgrows_the_memory_setting_spills(tmp_path, monkeypatch):
    monkeypatch.setenv("INTERFERENCE_MEMORY", "64MB")
    query = "select count(distinct md5(range::varchar)) from range(2000000)"
    with spilling_to(tmp_path), cursor() as connection:
        assert connection.execute(query).fetchall() == [(2_000_000,)]
        assert list(tmp_path.iterdir())
        connection.execute("set max_temp_directory_size = '1MB'")
        with pytest.raises(duckdb.OutOfMemoryException):
            connection.execute(query).fetchall()


def test_the_memory_setting_must_be_a_size(tmp_path, monkeypatch):
    monkeypatch.setenv("INTERFERENCE_MEMORY", "plenty'")
    put(tmp_path, {"g.csv": b"a,b\n1,2\n"})
    with pytest.raises(InputError, match=r"INTERFERENCE_MEMORY is .*plenty.* Give one such as 4GB"):
        edges_of(tmp_path / "g.csv")
