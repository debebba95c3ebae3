"""One table of a DuckDB file."""

import uuid
from pathlib import Path

import duckdb

from interference_pipeline.errors import InputError, read_error, suggest
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.parquet import open_staged
from interference_pipeline.inputs.sql import connect, identifier, literal
from interference_pipeline.inputs.table import Table


def open_duckdb(file: Path, request: Request) -> Table:
    source, scratch = request.source, request.scratch
    staged = scratch / f"{uuid.uuid4().hex}.parquet"
    try:
        with connect(scratch) as connection:
            connection.execute(
                f"attach {literal(file)} as theirs (read_only, type duckdb); use theirs"
            )
            listed = connection.execute(
                "select table_schema, table_name from information_schema.tables "
                "where table_catalog = 'theirs'"
            ).fetchall()
            tables = {
                f"{s}.{t}".removeprefix("main."): f"{identifier(s)}.{identifier(t)}"
                for s, t in listed
            }
            chosen = _choose_table(file, source.table, list(tables))
            described = connection.execute(f"describe {tables[chosen]}").fetchall()
            columns = ", ".join(_selected(name, kind) for name, kind, *_ in described)
            connection.execute(
                f"copy (select {columns} from {tables[chosen]}) to {literal(staged)}"
            )
    except duckdb.Error as error:
        cure = "If a program has it open for writing, close that or export the table to Parquet."
        raise read_error(str(file), error, cure) from None
    return open_staged(f"{file}, table {chosen}", staged, source, scratch, "a DuckDB table")


def _selected(name: str, kind: str) -> str:
    """Parquet has no 128-bit integers, and DuckDB would write them as floats."""
    column = identifier(name)
    return f"{column}::varchar as {column}" if "HUGEINT" in kind else column


def _choose_table(file: Path, wanted: str | None, tables: list[str]) -> str:
    matches = [
        t for t in tables if wanted is None or t.lower() == wanted.lower().removeprefix("main.")
    ]
    if len(matches) != 1:
        raise InputError(
            f"{file}: set `table` to one of its tables. {suggest(wanted or '', tables)}"
        )
    return matches[0]


FORMAT = FileFormat(
    open_duckdb, is_marked=lambda start: start[8:12] == b"DUCK" and b"\0" in start, is_binary=True
)
