"""DuckDB connections, and users' text made safe for SQL."""

import glob
from pathlib import Path

import duckdb


def connect(scratch: Path | None = None) -> duckdb.DuckDBPyConnection:
    """In memory and offline. It spills to `scratch`, and not at all without one."""
    connection = duckdb.connect(
        config={"autoinstall_known_extensions": False, "temp_directory": str(scratch or "")}
    )
    connection.execute("set TimeZone = 'UTC'; set enable_progress_bar = false")
    return connection


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def file_list(files: list[Path]) -> str:
    """DuckDB reads every path as a pattern, so brackets and stars in a name are escaped."""
    return "[" + ", ".join(literal(glob.escape(str(file))) for file in files) + "]"
