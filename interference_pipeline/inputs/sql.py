"""DuckDB connections, and users' text made safe for SQL."""

import glob
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import duckdb

from interference_pipeline.errors import MEMORY_VARIABLE, InputError

_shared: ContextVar[duckdb.DuckDBPyConnection | None] = ContextVar("shared", default=None)


def connect(scratch: Path | None = None) -> duckdb.DuckDBPyConnection:
    """In memory and offline. It spills to `scratch`, or else to the temporary folder."""
    spill = Path(scratch or tempfile.gettempdir(), f"interference-{uuid.uuid4().hex}")
    connection = duckdb.connect(
        config={"autoinstall_known_extensions": False, "temp_directory": str(spill)}
    )
    connection.execute(
        "set global TimeZone = 'UTC'; set enable_progress_bar = false; "
        # It would hold on to users' files, which are seldom read twice.
        "set enable_external_file_cache = false"
    )
    if limit := os.environ.get(MEMORY_VARIABLE):
        try:
            connection.execute(f"set memory_limit = {literal(limit)}")
        except duckdb.Error:
            raise InputError(
                f"{MEMORY_VARIABLE} is {limit!r}, which is not a size. Give one such as 4GB."
            ) from None
    return connection


@contextmanager
def spilling_to(scratch: Path) -> Iterator[None]:
    """Meanwhile `cursor` is of a database that spills there."""
    with connect(scratch) as connection:
        token = _shared.set(connection)
        try:
            yield
        finally:
            _shared.reset(token)


def cursor() -> duckdb.DuckDBPyConnection:
    """For a query that changes no setting. Opening a database takes longer than a small query."""
    shared = _shared.get() or _of_the_process(os.getpid(), os.environ.get(MEMORY_VARIABLE))
    return shared.cursor().execute("set enable_progress_bar = false")


@cache
def _of_the_process(_process: int, _limit: str | None) -> duckdb.DuckDBPyConnection:
    # Keyed by process because a forked child inherits the database without its threads.
    return connect()


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def file_list(files: list[Path]) -> str:
    """DuckDB reads every path as a pattern, so brackets and stars in a name are escaped."""
    return "[" + ", ".join(literal(glob.escape(str(file))) for file in files) + "]"
