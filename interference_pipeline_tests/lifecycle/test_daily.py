"""A folder of daily files, analyzed day after day. The memory must never show in a result."""

import datetime as dt
import os
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks.drift import START
from interference_pipeline.errors import InputError
from interference_pipeline.inputs import cache
from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.inputs.open import text
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.inputs.type.filters import where_conditions
from interference_pipeline.spec import ActivitySource
from interference_pipeline_tests.logs import LogWorld, metrics_by_pandas

UNITS = pa.array(sorted(map(str, range(40))), pa.large_string())
WINDOWS = [Window.ending(START + dt.timedelta(9), 10), Window.ending(START - dt.timedelta(1), 5)]
MEASURES = [
    Measure("x"),
    Measure("item", "distinct"),
    Measure("x", where=where_conditions({"kind": "a"})),
]
WRITERS = {
    "csv": lambda rows, file: rows.to_csv(file, index=False),
    "parquet": lambda rows, file: rows.to_parquet(file, index=False),
    "jsonl": lambda rows, file: rows.to_json(file, orient="records", lines=True),
}


@pytest.fixture(autouse=True)
def settled(monkeypatch):
    """These files are rewritten within seconds, so each write sets a time of its own."""
    monkeypatch.setattr(cache, "SETTLING_SECONDS", 0)


@pytest.fixture
def small_samples(monkeypatch):
    """Formats are told from a table's first rows, which in a small one would be all its files."""
    for name in ("numbers.SAMPLE_ROWS", "dates.SAMPLE_ROWS"):
        monkeypatch.setattr(f"interference_pipeline.inputs.type.{name}", 100)
    monkeypatch.setattr("interference_pipeline.inputs.interpret.edge_columns.LIST_ROWS", 100)


@pytest.fixture
def tidied(monkeypatch):
    """The names of the text files that have been read."""
    names, opened = [], text.TextFile
    monkeypatch.setattr(text, "TextFile", lambda f, *more: names.append(f.name) or opened(f, *more))
    return names


class Folder:
    def __init__(self, path, kind="csv"):
        self.path, self.kind, self.random = path / "days", kind, np.random.default_rng(0)
        self.cache, self.plain, self.writes = path / "cache", path / "plain", 0
        self.path.mkdir()
        self.plain.mkdir()

    def write(self, name, day):
        """Some rows are late, blank, of strangers, or spell a unit as a float."""
        random, size = self.random, self.random.integers(1, 30)
        late = random.choice([0, 0, 0, 1, 4], size)
        rows = pd.DataFrame(
            {
                "unit_id": [
                    f"{n}{'.0' * int(n % 9 == day % 9)}" for n in random.integers(0, 44, size)
                ],
                "date": [str(START + dt.timedelta(int(day - lag))) for lag in late],
                "x": np.where(random.random(size) < 0.1, np.nan, random.normal(0, 9, size)),
                "item": random.integers(0, 5, size),
                "kind": random.choice(["a", "b"], size),
            }
        )
        WRITERS[self.kind](rows, file := self.path / f"{name}.{self.kind}")
        self.writes += 1
        os.utime(file, (self.writes, self.writes))

    def read(self, reader):
        activity = Activity(reader, ActivitySource(path="days"), MEASURES, local_totals)
        reduced = activity.reduce(WINDOWS, UNITS)
        by_day = activity.by_day(WINDOWS[0], reduced, np.arange(len(UNITS)) % 3 - 1)
        (active,) = reduced.active.values()
        sums = [
            {m: np.array(v).tolist() for m, v in own.items()} for own in (reduced.totals, by_day)
        ]
        said = reduced.notes, reduced.problems, activity.table.warnings()
        return sums, activity.days, sorted(active.ids.to_pylist()), said

    def afresh(self):
        return self.read(Reader(self.path.parent, self.plain))

    def remembered(self, method="1"):
        with cache.AggregateCache(self.cache, method) as kept:
            return self.read(Reader(self.path.parent, kept.scratch, kept))


@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        ("csv", 3),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [("parquet", 4), ("jsonl", 3)]),
    ],
)
def test_late_restated_and_deleted_files_give_what_reading_afresh_does(tmp_path, kind, steps):
    folder = Folder(tmp_path, kind)
    for day in range(-12, 1):
        folder.write(200 + day, day)
    for step in range(steps):
        assert folder.remembered() == folder.afresh()
        files = sorted(folder.path.iterdir())
        some = files[folder.random.integers(len(files))]
        folder.write(201 + step, 1 + step)
        if step % 3 == 0:
            folder.write(some.stem, int(some.stem[:3]) - 200)
        elif step % 3 == 1:
            some.unlink()
        else:
            folder.write(f"{some.stem}-late", int(some.stem[:3]) - 200)
    assert folder.remembered() == folder.afresh()


@pytest.mark.slow
def test_the_next_day_reads_its_own_file_and_the_cache_does_not_grow_for_nothing(
    tmp_path, tidied, small_samples
):
    folder = Folder(tmp_path)
    for day in range(-30, 4):
        rows = f"unit_id,date,x,item,kind\n{day % 7},{START + dt.timedelta(day)},{day}.5,1,a\n"
        (folder.path / f"{100 + day}.csv").write_text(rows + (rows.split("\n")[1] + "\n") * 2000)
    first = folder.remembered()
    files, _ = sorted(folder.cache.iterdir()), tidied.clear()
    assert (folder.remembered(), tidied) == (first, [])
    assert sorted(folder.cache.iterdir()) == files
    (folder.path / "104.csv").write_text(f"unit_id,date,x,item,kind\n1,{START},7,1,a\n")
    assert folder.remembered() != first
    assert "104.csv" in tidied and len(tidied) == 1
    assert folder.remembered("another method") == folder.afresh()


def test_a_rewrite_that_keeps_the_size_and_the_date_is_seen(tmp_path):
    folder = Folder(tmp_path)
    for day in range(3):
        folder.write(day, day)
    before, file = folder.remembered(), folder.path / "1.csv"
    was = file.stat()
    file.write_text(file.read_text().replace(",a", ",b"))
    os.utime(file, ns=(was.st_atime_ns, was.st_mtime_ns))
    assert before != folder.remembered() == folder.afresh()


def test_a_file_that_has_just_changed_is_not_trusted(tmp_path, tidied, monkeypatch):
    monkeypatch.setattr(cache, "SETTLING_SECONDS", 3600)
    folder = Folder(tmp_path)
    for day in range(2):
        folder.write(day, day)
    assert folder.remembered() == folder.remembered()
    assert sorted(tidied) == ["0.csv", "0.csv", "1.csv", "1.csv"]


@pytest.mark.slow
def test_a_damaged_cache_changes_nothing(tmp_path):
    folder = Folder(tmp_path)
    for day in range(4):
        folder.write(day, day)
    folder.remembered()
    for step, harm in enumerate([lambda b: b[:-9], lambda b: b.replace(b"\1", b"\2"), None]):
        for file in sorted(folder.cache.iterdir())[step % 2 :: 2]:
            file.write_bytes(harm(file.read_bytes())) if harm else file.unlink()
        folder.write(step, step)
        assert folder.remembered() == folder.afresh()


def test_a_fault_in_a_new_file_is_named_and_its_cure_is_seen(tmp_path):
    folder = Folder(tmp_path)
    for day in range(3):
        folder.write(day, day)
    folder.remembered()
    (folder.path / "3.csv").write_text("unit_id,date,x,item,kind\n1,someday,7,1,a\n")
    for _ in range(2):
        with pytest.raises(InputError, match=r"3\.csv, line 2: 'someday'"):
            folder.remembered()
    folder.write(3, 3)
    assert folder.remembered() == folder.afresh()


@pytest.mark.slow
def test_an_experiment_on_a_daily_log_has_the_same_versions_without_its_cache(
    log, tmp_path, tidied, small_samples
):
    (days := tmp_path / "days").mkdir()
    log = log[log["sent_at"] < pd.Timestamp(START + dt.timedelta(7))]
    for day, rows in log.groupby(log["sent_at"].dt.date):
        rows.to_csv(days / f"{day}.csv", index=False)
    last = (days / f"{START + dt.timedelta(6)}.csv").rename(tmp_path / "last.csv")
    world = LogWorld(tmp_path / "it's [a] home").create({"path": "../../days"})
    world.run_through()
    last.rename(days / "last.csv")
    twin = LogWorld(shutil.copytree(world.path, tmp_path / "twin"))
    shutil.rmtree(twin.path / "cache")
    tidied.clear()
    found = world.run("analyze")
    # The drift is measured on the experiment's own days.
    assert all(name >= str(START) for name in tidied)
    assert found["metrics"] == twin.run("analyze")["metrics"]
    for asset in ("outcomes", "graph_drift"):
        assert world.store.current_id(asset) == twin.store.current_id(asset)
    pd.testing.assert_frame_equal(world.outcomes(), metrics_by_pandas(log, world.outcomes()))
    world.run("retire")
    assert not world.home.cache("exp").exists()
