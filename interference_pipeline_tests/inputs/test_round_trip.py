"""Random tables, as other tools write them, read back the same or are refused."""

import csv
import random

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.spec import Source

NAMES = ["unit_id", "date", "x", "note", "more"]
PIECES = [*'ab7é,;|\t"""\'\\\n #%-', '""', "\n\n", "\n# ", '\\"', "2026-03-07", "NULL"]


def by_pandas(rows, names, file, mark, pick):
    quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    pd.DataFrame(rows, columns=names).to_csv(file, sep=mark, index=False, quoting=quoting)


def by_arrow(rows, names, file, mark, _):
    table = pa.table(pd.DataFrame(rows, columns=names))
    pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(delimiter=mark))


def by_duckdb(rows, names, file, mark, pick):
    escape = pick('"\\')
    frame = pd.DataFrame(rows, columns=names)
    duckdb.from_df(frame).write_csv(str(file), sep=mark, escapechar=escape)
    return escape == "\\"


def by_csv(rows, names, file, mark, pick):
    escaping = {"doublequote": False, "escapechar": "\\"}
    options = pick(
        [
            {},
            escaping,
            escaping | {"quoting": csv.QUOTE_ALL},
            escaping | {"quoting": csv.QUOTE_NONE},
        ]
    )
    with file.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out, delimiter=mark, lineterminator=pick(["\n", "\r\n"]), **options)
        writer.writerows([names, *rows])
    return bool(options)


def random_table(seed):
    draw = random.Random(seed)
    pieces = draw.sample(PIECES, draw.randint(1, 8))
    names = draw.sample(NAMES[: (width := draw.randint(3, 5))], width)

    def cell(name):
        text = "".join(draw.choices(pieces, k=draw.randint(0, 6)))
        return {
            "unit_id": f"u{draw.randint(0, 99)}",
            "date": "2026-03-07",
            "x": str(draw.randint(0, 9)),
        }.get(name, text)

    return [[cell(name) for name in names] for _ in range(draw.randint(1, 12))], names, draw


def read_back(file, **settings):
    with temporary_reader() as reader:
        table = reader.open(Source(path=str(file), **settings), NAMES[:3])
        rows = table.run("from input").to_pylist()
    return table, [[cell or "" for cell in row.values()] for row in rows]


def check(write, seed, file):
    """Whether it was read. Unquoted padding is not data, and a doubled backslash that is a file's
    only escape cannot be told from two."""
    rows, names, draw = random_table(seed)
    escapes = write(rows, names, file, draw.choice(",;\t|"), draw.choice)

    def plain(table):
        return [
            [c.replace("\\", "" if escapes else "\\").strip(" \t") for c in row] for row in table
        ]

    try:
        table, found = read_back(file)
    except InputError:
        return False
    if table.read_warnings:
        assert "`comments: false`" in table.read_warnings[0]
        table, found = read_back(file, comments=False)
    assert (table.names, plain(found)) == (names, plain(rows)), (seed, file.read_text())
    return True


@pytest.mark.parametrize("write", [by_pandas, by_arrow, by_duckdb, by_csv])
@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 250), marks=pytest.mark.slow)])
def test_never_different(tmp_path, write, seeds):
    read = [check(write, seed, tmp_path / "table") for seed in seeds]
    assert sum(read) >= 0.9 * len(read)


def test_a_stray_quote_in_csv_is_a_question(tmp_path):
    rows = ['1,2026-03-07,1,"big', "2,2026-03-07,2,x", '3,2026-03-07,3,55"']
    (file := tmp_path / "a.csv").write_text("\n".join([",".join(NAMES[:4]), *rows]))
    with pytest.raises(InputError, match=r"line 2: .*`quotes: none`.*`quotes: double`"):
        read_back(file)
    assert read_back(file, quotes="none")[1] == [row.split(",") for row in rows]
    assert len(read_back(file, quotes="double")[1]) == 1


def test_a_field_may_run_on_from_one_chunk_into_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "interference_pipeline.inputs.locate.compression.read_bytes.__defaults__", (90,)
    )
    rows = [[f"u{at}", "2026-03-07", "1", 'a "long"\n\n# note, too'] for at in range(40)]
    by_pandas(rows, NAMES[:4], tmp_path / "a.csv", ",", lambda choices: choices[0])
    assert read_back(tmp_path / "a.csv")[1] == rows
