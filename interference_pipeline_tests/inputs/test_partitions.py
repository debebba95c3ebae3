"""Object storage and Delta tables are read only where they are new, and on the needed days."""

import datetime as dt
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from interference_pipeline.inputs.cache import AggregateCache
from interference_pipeline.inputs.days import Window, WindowRequest
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.inputs.locate import object_stores
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.spec import ActivitySource

WEEK = Window(dt.date(2025, 7, 1), dt.date(2025, 7, 7))
DAYS = Window(dt.date(2025, 6, 19), dt.date(2025, 7, 16)).days


@pytest.fixture
def fetched(monkeypatch):
    """The keys of the objects that are downloaded."""
    keys, download = [], object_stores._download

    def recorded(store, entry, file):
        keys.append(entry.path.partition("/")[2])
        download(store, entry, file)

    monkeypatch.setattr(object_stores, "_download", recorded)
    return keys


def rows_of(*days, x=1):
    return pd.DataFrame({"unit_id": "a", "date": np.repeat(days, 6), "x": x})


def total(path, folder, column="x", **settings):
    """The week's total, read as an analysis does, and the note on how it was read."""
    with AggregateCache(folder / "cache/outcomes", "") as cache:
        reader, measure = Reader(folder, cache.scratch, cache), Measure(column)
        source, days = ActivitySource(path=str(path), **settings), WindowRequest(WEEK.last, 7)
        activity = Activity(reader, source, [measure], local_totals, (), days)
        found = activity.reduce([WEEK], pa.array(["a"], pa.large_string()))
    return found.totals[measure][0][0], found.notes[0]


@pytest.mark.slow
def test_the_next_days_analysis_fetches_only_that_days_object(launched, bucket, fetched):
    by_day = dict(list(launched.read_activity().groupby("date")))
    *earlier, last = by_day

    def put(day):
        bucket.put(f"events/date={day}/part.parquet", by_day[day].to_parquet(index=False))

    for day in earlier:
        put(day)
    launched.run("analyze")
    from_file = launched.store.current_id("outcomes")
    launched.edit({"activity.path": bucket.url("events")})
    launched.run("analyze")
    assert 0 < len(fetched) < len(earlier)
    fetched.clear()
    put(last)
    launched.run("analyze")
    assert fetched == [f"events/date={last}/part.parquet"]
    assert launched.store.current_id("outcomes") == from_file


def test_a_rewritten_or_deleted_object_is_noticed(bucket, fetched, tmp_path):
    for day in WEEK.days[:3]:
        bucket.put(f"events/{day}.csv", rows_of(day).to_csv(index=False))
    assert total(url := bucket.url("events"), tmp_path)[0] == 18
    bucket.put(f"events/{WEEK.first}.csv", rows_of(WEEK.first, x=2).to_csv(index=False))
    bucket.store.delete_file(f"{bucket.name}/events/{WEEK.days[2]}.csv")
    assert total(url, tmp_path)[0] == 18 and fetched[3:] == [f"events/{WEEK.first}.csv"]
    shutil.rmtree(tmp_path / "cache")
    assert total(url, tmp_path)[0] == 18


FOLDERS = {
    "the rows' own day": (lambda day: f"date={day}", 17),
    "the day of loading": (lambda day: f"loaded={day + dt.timedelta(9):%Y%m%d}", 28),
    "year, month and day": (lambda day: f"year={day.year}/month={day.month}/day={day.day}", 21),
    "some earlier day": (lambda day: f"signup={day - dt.timedelta(8)}", 28),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FOLDERS)
def test_partitions_are_skipped_only_if_they_cannot_have_the_days(bucket, fetched, tmp_path, form):
    folder, objects = FOLDERS[form]
    for day in DAYS:
        bucket.put(f"events/{folder(day)}/part.parquet", rows_of(day).to_parquet(index=False))
    assert total(bucket.url("events"), tmp_path)[0] == 42
    assert len(fetched) == objects


@pytest.mark.slow
def test_a_delta_table_on_s3_fetches_only_new_files_of_the_needed_days(bucket, fetched, tmp_path):
    for day in DAYS:
        write_deltalake(tmp_path / "lake", rows_of(day), mode="append")
    url = bucket.put_folder("lake", tmp_path / "lake")
    assert total(url, tmp_path)[0] == 42
    assert sum(key.endswith(".parquet") for key in fetched) == 17
    old = set((tmp_path / "lake").rglob("*"))
    DeltaTable(tmp_path / "lake").update({"x": "10"}, predicate="date = '2025-07-02'")
    new = [str(file.relative_to(tmp_path)) for file in set((tmp_path / "lake").rglob("*")) - old]
    for key in new:
        bucket.put(key, (tmp_path / key).read_bytes())
    fetched.clear()
    assert total(url, tmp_path)[0] == 96 and sorted(fetched) == sorted(new)


def test_a_delta_table_keeps_its_partitions_and_its_later_columns(tmp_path):
    options = {"mode": "append", "partition_by": ["date", "kind"], "schema_mode": "merge"}
    kinds = ["a b/ü"] * 5 + [None]
    write_deltalake(
        lake := tmp_path / "lake", rows_of(*DAYS[:15]).assign(kind=kinds * 15), **options
    )
    write_deltalake(lake, rows_of(*DAYS[15:]).assign(kind=kinds * 13, y=5), **options)
    found, note = total(lake, tmp_path)
    assert found == 42 and "skipped 22 files of other days" in note
    assert total(lake, tmp_path, where={"kind": "a b/ü"})[0] == 35
    assert total(lake, tmp_path, "y")[0] == 4 * 6 * 5
