"""DuckDB connections, and users' text made safe for SQL."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import duckdb

_shared: ContextVar[duckdb.DuckDBPyConnection | None] = ContextVar("shared", default=None)


def connect(scratch: Path | None = None) -> duckdb.DuckDBPyConnection:
    """In memory and offline. It spills to `scratch`, and not at all without one."""
    connection = duckdb.connect(
        config={"autoinstall_known_extensions": False, "temp_directory": str(scratch or "")}
    )
    connection.execute("set global TimeZone = 'UTC'; set enable_progress_bar = false")
    return connection


@contextmanager
def sharing(scratch: Path) -> Iterator[None]:
    """Meanwhile queries share one database, since opening one takes longer than a small query."""
    with connect(scratch / "spill") as connection:
        token = _shared.set(connection)
        try:
            yield
        finally:
            _shared.reset(token)


def cursor(scratch: Path | None = None) -> duckdb.DuckDBPyConnection:
    """For a query that changes no setting. It is of the shared database, if there is one."""
    if not (shared := _shared.get()):
        return connect(scratch)
    return shared.cursor().execute("set enable_progress_bar = false")


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def file_list(files: list[Path]) -> str:
    """DuckDB reads every path as a pattern, so brackets and stars in a name are escaped."""
    return "[" + ", ".join(literal(glob.escape(str(file))) for file in files) + "]"
