"""Parquet, read in place. Tables from elsewhere that know their types are staged in it too."""

import uuid
from functools import partial
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from interference_pipeline.errors import InputError, count, some
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.sql import connect, file_list, identifier
from interference_pipeline.inputs.table import Part, Table
from interference_pipeline.spec import Source

ROWS_PER_PIECE = 2_000_000


def open_parquet(name: str, files: list[Path], request: Request) -> Table:
    hive = _is_partitioned(files, request.source.path)
    return _open(name, files, request.source, request.scratch, hive=hive)


def _open(name: str, files: list[Path], source: Source, scratch: Path, *, hive: bool) -> Table:
    """With `hive`, folders named key=value give columns, as text, so that 007 stays 007."""
    own = _common_columns(files)
    # A folder such as date=2026-03-30 may only date the export, and must not replace a column.
    hive = hive and not _folder_keys(files[0]) & own
    options = f"hive_partitioning = {hive}, hive_types_autocast = false, union_by_name = true"
    try:
        with connect() as connection:
            found = connection.execute(f"describe from read_parquet({file_list(files)}, {options})")
            names, types = zip(*(row[:2] for row in found.fetchall()), strict=True)
    except duckdb.Error as error:
        raise InputError(
            f"{name}: it cannot be read ({str(error)[:300]}). Export it again."
        ) from None
    columns = ", ".join(
        f"{identifier(column)}::{kind} as c{at}"
        if kind.isalpha()
        else f"{identifier(column)} as c{at}"
        for at, (column, kind) in enumerate(zip(names, types, strict=True))
    )

    def scan(among: list[Path]) -> str:
        return f"select {columns} from read_parquet({file_list(among)}, {options})"

    def pieces(file: Path) -> list[str]:
        starts = range(0, max(1, pq.read_metadata(file).num_rows), ROWS_PER_PIECE)
        stretch = "{} where file_row_number >= {} and file_row_number < {}"
        return [stretch.format(scan([file]), at, at + ROWS_PER_PIECE) for at in starts]

    parts = [Part(str(file), scan([file]), pieces=partial(pieces, file)) for file in files]
    notes = [count(len(files), "Parquet file")]
    return Table(name, source, list(names), list(types), parts, scan(files), scratch, notes)


def _common_columns(files: list[Path]) -> set[str]:
    """In lower case. A file that lacks one is refused, or it would read as blanks."""
    expected: set[str] = set()
    for file in files:
        try:
            names = pq.read_schema(file).names
        except (OSError, pa.ArrowException):
            raise InputError(
                f"{file}: it is not whole Parquet. Copy it again, or narrow the path."
            ) from None
        own = {name.lower() for name in names if not name.startswith("__index_level_")}
        if len(own) + sum(name.startswith("__index_level_") for name in names) < len(names):
            raise InputError(f"{file}: two columns have the same name. Rename one.")
        if own != (expected := expected or own):
            raise InputError(
                f"{file}: it and {files[0]} differ in the columns {some(sorted(own ^ expected))}. "
                "Give the files the same columns, or narrow the path."
            )
    return expected


def _is_partitioned(files: list[Path], given: str) -> bool:
    """Whether the path is to a folder or a glob, and all its files lie in key=value folders."""
    one_named_file = len(files) == 1 and files[0].name == Path(given).name
    return not one_named_file and all(map(_folder_keys, files))


def _folder_keys(file: Path) -> set[str]:
    return {part.split("=")[0].lower() for part in file.parent.parts if "=" in part[1:]}


def open_arrow(name: str, frame: pa.Table, source: Source, scratch: Path) -> Table:
    if not frame.num_columns:
        raise InputError(f"{name}: it has no columns. Pass a table that has some.")
    file = scratch / f"{uuid.uuid4().hex}.parquet"
    pq.write_table(frame.rename_columns([f"c{at}" for at in range(frame.num_columns)]), file)
    table = open_staged(name, file, source, scratch, "a table in memory")
    table.names = frame.column_names
    return table


def open_staged(name: str, file: Path, source: Source, scratch: Path, note: str) -> Table:
    """A copy of ours, which messages call by the name of its origin."""
    table = _open(name, [file], source, scratch, hive=False)
    table.parts, table.notes = [Part(name, table.scan, pieces=table.parts[0].pieces)], [note]
    return table


FORMAT = FileFormat(
    lambda file, request: open_parquet(str(file), [file], request),
    [".parquet"],
    is_marked=lambda start: start.startswith(b"PAR1") and b"\0" in start,
    open_together=open_parquet,
)
