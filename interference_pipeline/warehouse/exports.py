"""Tables with a row per unit, for other programs. An id is written as it is or not at all."""

import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from interference_pipeline.errors import InputError, count, some
from interference_pipeline.inputs.sql import connect, literal
from interference_pipeline.warehouse.durable import replacing

FORMULA = r"^\s*[-=+@]|^[\t\r]"
NEGATIVE_NUMBER = r"^-\d+(\.\d+)?$"
SQLITE_TABLE = (
    "create table assignment (unit_id text primary key, cluster_id integer not null, stratum "
    "integer not null, arm text not null, variant text) without rowid"
)


class UnsafeIds(InputError):
    """Some ids cannot go into this format."""


def write_parquet(rows: pa.Table, file: Path) -> None:
    with replacing(file) as partial:
        pq.write_table(rows, partial)


def write_csv(rows: pa.Table, file: Path, *, allow_formulas: bool) -> None:
    if not allow_formulas:
        refuse_formulas(rows["unit_id"], file)
    _copy(rows, file, "format csv, header")


def write_json_lines(rows: pa.Table, file: Path) -> None:
    _copy(rows, file, "format json")


def write_sqlite(rows: pa.Table, file: Path) -> None:
    """The rows lie in the index of their ids. As those are text, an integer finds its id too."""
    with replacing(file) as partial:
        try:
            with closing(sqlite3.connect(partial)) as database:
                database.executescript(f"pragma journal_mode = off; {SQLITE_TABLE}")
                for batch in rows.to_batches(100_000):
                    values = zip(*(column.to_pylist() for column in batch.columns), strict=True)
                    database.executemany("insert into assignment values (?, ?, ?, ?, ?)", values)
                database.commit()
        except sqlite3.OperationalError as error:
            raise OSError(str(error)) from error


def _copy(rows: pa.Table, file: Path, options: str) -> None:
    with replacing(file) as partial, connect() as connection:
        connection.register("content", rows)
        try:
            connection.execute(f"copy content to {literal(partial)} ({options})")
        except duckdb.IOException as error:
            raise OSError(str(error)) from error


def refuse_formulas(ids: pa.ChunkedArray, target: Path) -> None:
    suspect = ids.filter(pc.match_substring_regex(ids, FORMULA))
    if len(risky := suspect.filter(pc.invert(pc.match_substring_regex(suspect, NEGATIVE_NUMBER)))):
        raise UnsafeIds(
            f"{target} was not written: a spreadsheet would run {count(len(risky), 'id')} "
            f"({some(risky)}) as a formula. Use Parquet, or if no spreadsheet will open the file, "
            "pass --allow-formulas to write the ids unchanged."
        )
