"""Metrics from events, and the rows that `where` chooses."""

import datetime as dt

import pandas as pd
import pyarrow as pa
import pytest

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.inputs.type.filters import where_conditions
from interference_pipeline.spec import ActivitySource

DAYS = Window(dt.date(2026, 3, 1), dt.date(2026, 3, 2))
HOSTILE = "x' or 1=1; --"
EVENTS = pd.DataFrame(
    [
        ("0", "1", "2026-03-01 09:00", "text", 2, True, 1.5),
        ("0", "1", "2026-03-01 23:00", "photo", 0, False, 2.0),
        ("0", "2", "2026-03-02 00:00", HOSTILE, 0, True, 2.0),
        ("1", "0", "2026-03-02 10:00", None, 8, False, 1.5),
        ("1", None, "2026-03-01 10:00", "text", 16, True, 1.5),
        ("9", "1", "2026-03-02 10:00", "Text", 32, True, 1.5),
        ("2", "0", "2026-03-03 00:00", "text", 64, True, 1.5),
    ],
    columns=["unit_id", "receiver", "date", "kind", "x", "paid", "version"],
)


@pytest.fixture(params=["csv", "parquet"])
def events(request, tmp_path):
    getattr(EVENTS, f"to_{request.param}")(file := tmp_path / f"e.{request.param}", index=False)
    return file


def reduced(file, measures, **settings):
    with temporary_reader() as reader:
        source = ActivitySource(path=str(file), **settings)
        activity = Activity(reader, source, measures, local_totals)
        found = activity.reduce([DAYS], pa.array(["0", "1", "2"], pa.large_string()))
    return found, activity.table.warnings()


def test_each_kind_of_measure_counts_what_it_says(events):
    expected = {
        Measure("receiver", "count"): [3, 1, 0],
        Measure("receiver", "distinct"): [2, 1, 0],
        Measure("receiver", "active_days"): [2, 1, 0],
        Measure("x", "active_days"): [1, 2, 0],
        Measure("unit_id", "count", "receiver"): [1, 3, 1],
        Measure("unit_id", "distinct", "receiver"): [1, 2, 1],
        Measure("unit_id", "active_days", "receiver"): [1, 2, 1],
        Measure("x", "sum", "receiver"): [8, 34, 0],
        Measure("x", where=where_conditions({"kind": "text"})): [2, 16, 0],
        Measure("x", where=where_conditions({"kind": ["photo", ""]})): [0, 8, 0],
        Measure("x", where=where_conditions({"paid": "true", "version": "1.5"})): [2, 16, 0],
        Measure("receiver", "count", where=where_conditions({"version": "2"})): [2, 0, 0],
        Measure("receiver", "distinct", where=where_conditions({"kind": HOSTILE})): [1, 0, 0],
    }
    found, _ = reduced(events, list(expected))
    assert {measure: totals[0].tolist() for measure, totals in found.totals.items()} == expected


def test_a_value_that_no_row_has_is_not_passed_over(events):
    found, warnings = reduced(events, [Measure("x")], where={"kind": ["text", "foto"]})
    assert found.totals[Measure("x")][0].tolist() == [2, 16, 0]
    assert "asks for 'foto' in 'kind', which no row has" in warnings[1]
    assert "left out 1 row whose 'kind' is 'text' but for case" in warnings[0]
    assert not reduced(events, [Measure("x")], where={"kind": ["text", "Text"]})[1]
    with pytest.raises(InputError, match=r"'foto'.*Did you mean 'photo'"):
        reduced(events, [Measure("x")], where={"kind": "foto"})
    with pytest.raises(InputError, match="no column 'kinds'"):
        reduced(events, [Measure("x")], where={"kinds": "text"})
    found, warnings = reduced(events, [Measure("x", where=where_conditions({"kind": "foto"}))])
    assert "'foto'" in str([found.problems, warnings])


def test_a_fault_keeps_its_line_and_counts_only_in_chosen_rows(tmp_path):
    rows = ["0,2026-03-01,b,oops", "0,2026-03-01,a,1", "1,2026-03-01,b,2", "1,2026-03-01,c,n/a"]
    (file := tmp_path / "e.csv").write_text("\n".join(["unit_id,date,kind,x", *rows]))
    sound, unsound = (
        Measure("x", where=where_conditions({"kind": kinds})) for kinds in ("a", ["a", "c"])
    )
    assert list(reduced(file, [sound, unsound])[0].problems) == [unsound]
    found, _ = reduced(file, [Measure("x")], where={"kind": ["a", "c"]})
    assert "line 5: column 'x' has 'n/a'" in found.problems[Measure("x")]
