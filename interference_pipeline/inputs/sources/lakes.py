"""Delta, Iceberg and Hudi tables, whose folders keep the files of earlier versions."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from interference_pipeline.errors import InputError, missing_extra, read_error

DELTA_LOG, STREAM_LOG = "_delta_log", "_spark_metadata"
HUDI_LOG, ICEBERG_LOG = ".hoodie", "metadata"
READ_ONLY_WHOLE = {"deletionVectors", "columnMapping"}
"""With these features, a Delta table's files do not say what its rows are."""


def is_delta(folder: Path) -> bool:
    return (folder / DELTA_LOG).is_dir()


def logs(files: list[Path]) -> list[Path]:
    """Of the Delta tables that the files lie in. A deletion may change nothing else."""
    tables = filter(is_delta, _folders(files))
    return [entry for table in tables for entry in sorted((table / DELTA_LOG).glob("*.json"))]


@contextmanager
def delta_rows(folder: Path) -> Iterator[tuple[pa.RecordBatchReader, str]]:
    """The latest version's rows, and a note."""
    with _delta_table(folder) as table:
        rows = pa.RecordBatchReader.from_stream(table.scan())
        yield rows, f"a Delta table, version {table.version()}"


def live_files(files: list[Path]) -> list[Path]:
    """For a pattern or a folder that reaches into a table, or takes in several."""
    for folder in _folders(files):
        _refuse_others(folder)
        if is_delta(folder) or (folder / STREAM_LOG).is_dir():
            live = _live_in(folder) if is_delta(folder) else _committed_in(folder, files)
            files = [file for file in files if file in live or folder not in file.parents]
            if not files:
                raise InputError(f"{folder}: the path matches only deleted files. Name the table.")
    return files


def _live_in(folder: Path) -> set[Path]:
    with _delta_table(folder) as table:
        protocol = table.protocol()
        if protocol.min_reader_version == 2 or READ_ONLY_WHOLE & {
            *(protocol.reader_features or ())
        }:
            raise InputError(
                f"{folder}: this Delta table can only be read whole. Give that folder as the path."
            )
        return _added(table, folder)


def replaced_files(files: list[Path]) -> set[Path]:
    """Those that a Delta table's log no longer lists. Only the log is read."""
    replaced: set[Path] = set()
    for folder in filter(is_delta, _folders(files)):
        with _delta_table(folder) as table:
            own = {file for file in files if folder in file.parents and file.suffix == ".parquet"}
            replaced |= own - _added(table, folder)
    return replaced


def _added(table: Any, folder: Path) -> set[Path]:
    added = pa.table(table.get_add_actions())["path"].to_pylist()
    return {(folder / name).resolve() for path in added for name in (path, unquote(path))}


def _committed_in(folder: Path, files: list[Path]) -> set[Path]:
    """A Spark stream logs the parts that it has finished, and leaves those of failed tasks."""
    entries = (entry.read_text(errors="replace") for entry in (folder / STREAM_LOG).glob("[0-9]*"))
    names = {
        name for text in entries for name in re.findall(r'"path": ?"(?:[^"]*/)?([^"/]+)"', text)
    }
    return {file for file in files if file.name in names}


def _refuse_others(folder: Path) -> None:
    if (folder / HUDI_LOG).is_dir():
        kind = "a Hudi"
    elif any((folder / ICEBERG_LOG).glob("*.metadata.json*")):
        kind = "an Iceberg"
    else:
        return
    raise InputError(
        f"{folder}: this is {kind} table, whose files also hold rows that were replaced or "
        "deleted. Export its rows to Parquet, or to a Delta table."
    )


@contextmanager
def _delta_table(folder: Path) -> Iterator[Any]:
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise missing_extra(f"{folder}: a Delta table", "delta") from None
    try:
        yield DeltaTable(folder)
    except (DeltaError, pa.ArrowException, OSError) as error:
        raise read_error(str(folder), error, "Check that the Delta table is whole.") from None


def _folders(files: list[Path]) -> list[Path]:
    return sorted(
        {above for own in {file.parent for file in files} for above in (own, *own.parents)}
    )
