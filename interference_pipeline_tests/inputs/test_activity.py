import datetime as dt
import gzip
import json
from decimal import Decimal

import duckdb
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.spec import ActivitySource

DAY = dt.date(2026, 3, 13)
HEADER = "unit_id,date,x\n"


def reduced(file, units, column="x", **options):
    with temporary_reader() as reader:
        activity = Activity(
            reader, ActivitySource(path=str(file), **options), [Measure(column)], local_totals
        )
        return activity.reduce([Window(DAY, DAY)], pa.array(units, pa.large_string()))


def totals(file, units, column="x", **options):
    return reduced(file, units, column, **options).totals[Measure(column)][0].tolist()


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text)
        return tmp_path / "a.csv"

    return write


def test_a_late_surprise_is_read_as_typed(write):
    file = write(HEADER + f"7,{DAY},1\n" * 30_000 + f"007,{DAY},0.4\n")
    assert totals(file, ["007", "7", "idle"]) == [0.4, 30_000, 0]


def test_sums_are_exact_in_any_order(write):
    rows = [f"a,{DAY},{x}\n" for x in ("1e14", "0.1", "-1e14", "0.2")]
    assert (
        totals(write(HEADER + "".join(rows)), ["a"])
        == totals(write(HEADER + "".join(rows[::-1])), ["a"])
        == [0.3]
    )


def test_float_ids_join_and_ruined_ones_are_named(write):
    assert totals(write(HEADER + f"100000.0,{DAY},1\n100000,{DAY},2\n"), ["100000"]) == [3]
    with pytest.raises(InputError, match=r"line 3: .*'1E\+05'"):
        totals(write(HEADER + f"1,{DAY},1\n1E+05,{DAY},1\n"), ["1", "100000"])
    with pytest.raises(InputError, match="none of its 1 ids"):
        totals(write(HEADER + f"1,{DAY},1\n"), ["u1"])


@pytest.mark.parametrize("value", ["NaN", "inf", "n/a", "-Infinity", "1e300", "12%"])
def test_what_is_not_a_number_is_named(write, value):
    file = write(HEADER + f"a,2020-01-01,{value}\na,{DAY},1\n\nb,{DAY},{value}\nc,{DAY},{value}\n")
    assert f"line 5: column 'x' has {value!r}" in (
        problem := reduced(file, ["a"]).problems[Measure("x")]
    )
    assert "2 such rows" in problem


def test_spaced_thousands_and_a_typeset_minus_are_numbers(write):
    file = write(HEADER + f"a,{DAY},1\xa0500\nb,{DAY},−3.75\n")
    assert totals(file, ["a", "b"]) == [1500, -3.75]


def test_blanks_and_empty_ids_are_counted(write):
    notes = " ".join(reduced(write(HEADER + f"a,{DAY},1\na,{DAY},\n,{DAY},1\n"), ["a"]).notes)
    assert "1 row with an empty id" in notes
    assert "1 blank in 'x' as 0" in notes and "line 3" in notes


@pytest.mark.parametrize(
    ("values", "total"),
    [
        (["True", "FALSE", "yes"], 2),
        (["1,5", "1.000", "2"], 1003.5),
        (["1.5", "1,000"], 1001.5),
        (["0.125", "1.250"], 1.375),
        (["1 234,5"], 1234.5),
    ],
)
def test_numbers_as_written(write, values, total):
    assert totals(write("unit_id;date;x\n" + "".join(f"a;{DAY};{v}\n" for v in values)), ["a"]) == [
        total
    ]


@pytest.mark.parametrize("value", ["1,250", "1.250"])
def test_a_mark_that_reads_two_ways_is_a_question(write, value):
    file = write(f"unit_id;date;x\na;{DAY};{value}\n")
    with pytest.raises(InputError, match=r"line 2: .*`decimal: comma`"):
        totals(file, ["a"])
    assert sorted(totals(file, ["a"], decimal=mark)[0] for mark in ("comma", "point")) == [
        1.25,
        1250,
    ]


@pytest.mark.parametrize(
    ("written", "options"),
    [
        *(
            (text, {})
            for text in (
                "20260313",
                "2026/3/13",
                "13/03/2026",
                "3/13/2026",
                "13.03.2026 23:59",
                "13 Mar 2026",
            )
        ),
        *(
            (text, {})
            for text in (
                "2026-03-13T23:59:59Z",
                "2026-03-12 23:00-05:00",
                "1773446399",
                "1773360000000",
                "3/13/2026 11:30 PM",
            )
        ),
        ("2026-03-14T03:00:00Z", {"timezone": "America/New_York"}),
        ("1773457200", {"timezone": "America/New_York"}),
        ("2026-03-13 00:00:00", {"timezone": "America/New_York"}),
        ("2026-03-14 03:00:00", {"timezone": "America/New_York", "naive_timestamps": "utc"}),
        ("2026-03-13 03:00:00", {"timezone": "America/New_York", "naive_timestamps": "local"}),
        ("13/03/26", {"date_order": "day_first"}),
    ],
)
def test_dates_as_written(write, written, options):
    assert totals(write(HEADER + f"a,{written},1\n"), ["a"], **options) == [1]


@pytest.mark.parametrize(
    ("dates", "options", "message"),
    [
        (["02/03/2026"], {}, "line 2: .*`date_order: day_first`"),
        (["13/03/2026", "03/13/2026"], {}, "line 2: .*line 3"),
        (["2026-03-13", "soon"], {}, "line 3: 'soon'"),
        (["2026-02-30"], {}, "not a date"),
        (["02-03-26"], {}, "not a date"),
        (["46094"], {}, "not a date"),
        (["2026-03-13 03:00:00"], {"timezone": "Asia/Tokyo"}, "`naive_timestamps: utc`"),
    ],
)
def test_doubtful_dates_are_questions(write, dates, options, message):
    with pytest.raises(InputError, match=message):
        totals(write(HEADER + "".join(f"a,{d},1\n" for d in dates)), ["a"], **options)


@pytest.mark.parametrize(
    "value",
    [
        pd.Timestamp("2026-03-13 12:00"),
        pd.Timestamp("2026-03-14 01:00", tz="Asia/Tokyo"),
        20260313,
        1773446399,
        1773446399.5,
    ],
)
def test_typed_dates(tmp_path, value):
    pd.DataFrame({"unit_id": [1], "date": [value], "x": [True]}).to_parquet(tmp_path / "a.parquet")
    assert totals(tmp_path / "a.parquet", ["1"]) == [1]


def as_text(frame, folder, draw):
    mark, ending = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    names = draw(st.sampled_from([str, str.upper, " {} ".format]))
    text = frame.rename(columns=names).to_csv(
        sep=mark,
        lineterminator=ending,
        index=draw(st.booleans()),
        decimal=draw(st.sampled_from(".,")),
        float_format="%.2f",
        quoting=draw(st.sampled_from([0, 1])),
    )
    text = (
        draw(st.sampled_from(["", f"Activity report{ending}{ending}", f"# exported{ending}"]))
        + text
        + ending * draw(st.integers(0, 2))
    )
    content = text.encode(
        draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    )
    pack = draw(
        st.sampled_from([bytes, gzip.compress, lambda raw: pa.compress(raw, "zstd", asbytes=True)])
    )
    (folder / "a").write_bytes(pack(content))


def as_parquet(frame, folder, _):
    frame.to_parquet(folder / "a")


def as_json_lines(frame, folder, _):
    (folder / "a").write_text(
        "\n".join(json.dumps(row, default=str) for row in frame.to_dict("records"))
    )


def as_xlsx(frame, folder, draw):
    frame.to_excel(folder / "a.xlsx", index=draw(st.booleans()), startrow=draw(st.integers(0, 2)))
    (folder / "a.xlsx").rename(folder / "a")


def as_duckdb(frame, folder, _):
    with duckdb.connect(folder / "a") as connection:
        connection.from_arrow(pa.table(frame)).create("activity")


IDS = st.text("a07é,;|\"' -€", min_size=1, max_size=6).map(str.strip).filter(
    bool
) | st.sampled_from(["NA", "null", "007", "7", "9" * 20])
ROWS = st.lists(
    st.tuples(IDS, st.integers(0, 1), st.integers(-(10**6), 10**6)), min_size=1, max_size=12
)


@pytest.mark.slow
@pytest.mark.parametrize("save", [as_text, as_parquet, as_json_lines, as_xlsx, as_duckdb])
@given(rows=ROWS, data=st.data())
@settings(max_examples=50)
def test_any_table_reads_back_the_same(tmp_path_factory, save, rows, data):
    column, folder = 'a"; drop table x; --', tmp_path_factory.mktemp("saved")
    frame = pd.DataFrame(
        [(unit, DAY + dt.timedelta(late), cents / 100) for unit, late, cents in rows],
        columns=["unit_id", "date", column],
    )
    save(frame, folder, data.draw)
    units = sorted({unit for unit, _, _ in rows})
    expected = [
        float(sum(Decimal(cents) / 100 for unit, late, cents in rows if unit == own and not late))
        for own in units
    ]
    assert totals(folder / "a", units, column) == pytest.approx(expected, abs=1e-10)


NEW_YORK = {"timezone": "America/New_York", "naive_timestamps": "utc"}


@pytest.mark.parametrize(
    "written",
    [
        *("2026/03/13", "13.03.2026", "13 Mar 2026", '"Friday, March 13, 2026"', "20260313"),
        *("2026-03-13 00:00:00", "2026-03-13T00:00:00Z", "2026-03-13 00:00:00+09", "1773360000000"),
    ],
)
def test_a_date_never_moves_with_a_time_zone(write, written):
    file = write(HEADER + f"a,{written},1\n")
    assert totals(file, ["a"]) == totals(file, ["a"], **NEW_YORK) == [1]


@pytest.mark.parametrize(
    "written",
    [
        *("2026-03-14 03:30:00.000 Z", "2026-03-14 03:30:00 UTC", "2026-03-13 19:30:00.0 -0800"),
        *("2026-03-14 04:30:00.1234567 +01:00", "2026-03-14 12:30:00.000 Asia/Tokyo"),
        *("2026-03-14T04:30+01:00[Europe/Paris]", "2026-03-14 03:30:00 +0000 UTC"),
        *('"March 14, 2026, 3:30 AM"', '"Sat, 14 Mar 2026 03:30:00 GMT"', "Mar 14 2026  3:30AM"),
        *("2026031403", "202603140330", "20260314033000", "20260314T033000Z", "2026-03-14-03"),
        "1773459000000000000",
    ],
)
def test_warehouses_timestamps(write, written):
    file = write(HEADER + f"a,{written},1\n")
    assert (totals(file, ["a"]), totals(file, ["a"], **NEW_YORK)) == ([0], [1])


@pytest.mark.parametrize(
    ("values", "total"),
    [
        (['"$1,064.04"', "-$4.04", "($60.00)", "0"], 1000),
        (['"1.064,50 €"', '"0,50 €"'], 1065),
        (["t", "f", "Y", "N", r"\N"], 2),
        (["1"] * 50_001 + ['"1,064.5"'], 51_065.5),
    ],
)
def test_money_and_truth(write, values, total):
    assert totals(write(HEADER + "".join(f"a,{DAY},{v}\n" for v in values)), ["a"]) == [total]


def test_two_currencies_are_not_added_up(write):
    with pytest.raises(InputError, match=r"line 3: .*'€2', and amounts in \$ too"):
        totals(write(HEADER + f"a,{DAY},$1\na,{DAY},€2\n"), ["a"])


def test_a_marker_that_would_be_counted_is_a_question(write):
    def counted(**options):
        source = ActivitySource(path=str(file), **options)
        with temporary_reader() as reader:
            activity = Activity(reader, source, [Measure("x", "count")], local_totals)
            return activity.reduce([Window(DAY, DAY)], pa.array(["a"], pa.large_string()))

    file = write(HEADER + f"a,{DAY},o1\na,{DAY},NULL\na,{DAY},\\N\n")
    assert (
        "line 3: column 'x' has 'NULL', which would be counted"
        in counted().problems[Measure("x", "count")]
    )
    assert [counted(nulls=n).totals[Measure("x", "count")][0][0] for n in ("NULL", "[]")] == [1, 3]


def test_ids_that_nearly_match_the_graphs_are_named(write):
    file = write(HEADER + "".join(f"{unit},{DAY},1\n" for unit in ("a", "e\u0301", "007")))
    with temporary_reader() as reader:
        activity = Activity(reader, ActivitySource(path=str(file)), [Measure("x")], local_totals)
        activity.reduce([Window(DAY, DAY)], pa.array(["7", "a", "é"], pa.large_string()))
    unicode, zeros = activity.table.read_warnings
    assert "Unicode form" in unicode and "'007'" in zeros


@pytest.mark.parametrize("zone", ["Europe/Berlin", "+05:30"])
def test_midnights_in_a_columns_own_zone_are_dates(tmp_path, zone):
    frame = pd.DataFrame({"unit_id": ["a"], "date": pd.Timestamp(DAY, tz=zone), "x": 1})
    frame.to_parquet(tmp_path / "a.parquet")
    assert totals(tmp_path / "a.parquet", ["a"]) == [1]


def test_a_merged_cell_belongs_to_each_of_its_rows(tmp_path):
    frame = pd.DataFrame({"unit_id": "a", "date": [DAY - dt.timedelta(1), DAY], "x": [1, 2]})
    frame.set_index(["unit_id", "date"]).to_excel(tmp_path / "a.xlsx")
    assert totals(tmp_path / "a.xlsx", ["a"]) == [2]
