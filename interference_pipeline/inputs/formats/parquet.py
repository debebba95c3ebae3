"""Parquet, read in place. Tables from elsewhere that know their types are staged in it too."""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from duckdb.sqltypes import DuckDBPyType

from interference_pipeline.errors import InputError, as_resource_error, n_of, read_error
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.joining import joined, partitions, with_partitions
from interference_pipeline.inputs.sql import cursor, file_list, identifier, literal
from interference_pipeline.inputs.table import Part, Table
from interference_pipeline.spec import Source

ROWS_PER_PIECE = 2_000_000


def open_parquet(file: Path, request: Request) -> Table:
    _shape(file)
    return _open(str(file), [file], request.source, request.scratch)


def open_folder(name: str, files: list[Path], request: Request) -> Table:
    """Files that are alike share a scan. DuckDB would convert the others without a word."""
    shapes = {file: _shape(file) for file in files}
    alike = defaultdict(list)
    for file in [file for file in files if shapes[file][1]] or files[:1]:
        keys = partitions(file)
        # DuckDB takes all of a file's partitions or none, and lets one replace a column.
        clash = {key.lower() for key in keys} & {column.lower() for column, _ in shapes[file][0]}
        alike[shapes[file][0], tuple(keys), file.parent if clash else None].append(file)
    tables = []
    for (_, names, folder), own in alike.items():
        table = _open(name, own, request.source, request.scratch, hive=bool(names and not folder))
        tables.append(with_partitions(table, own[0]) if folder else table)
    table = joined(name, tables)
    table.notes = [n_of(len(table.parts), "Parquet file")]
    return table


def _shape(file: Path) -> tuple[tuple[tuple[str, str], ...], int]:
    """Its columns with their types, and its number of rows."""
    try:
        metadata = pq.read_metadata(file)
        schema = metadata.schema.to_arrow_schema()
        names = [name.lower() for name in schema.names]
    except (OSError, pa.ArrowException, UnicodeError) as error:
        raise as_resource_error(error) or InputError(
            f"{file}: it is not whole Parquet. Copy it again, or narrow the path."
        ) from None
    limits.check_columns(str(file), len(names))
    if len(set(names)) < len(names):
        raise InputError(f"{file}: two columns have the same name. Rename one.")
    return tuple((field.name, str(field.type)) for field in schema), metadata.num_rows


def _open(
    name: str,
    files: list[Path],
    source: Source,
    scratch: Path,
    *,
    hive: bool = False,
    called: list[str] | None = None,
) -> Table:
    """With `hive`, folders named key=value give columns, as text, so that 007 stays 007."""
    options = f"hive_partitioning = {hive}, hive_types_autocast = false, union_by_name = true"
    try:
        with cursor() as connection:
            found = connection.sql(f"from read_parquet({file_list(files)}, {options})")
            own = map(identifier, found.columns)
            top = list(zip(called or found.columns, own, found.types, strict=True))
    except duckdb.Error as error:
        raise read_error(name, error, "Export it again.") from None
    nested = [field for column in top for field in _fields(*column)]
    columns = [_readable(*column) for column in [*top, *nested][: limits.COLUMNS]]
    selected = ", ".join(f"{sql} as c{at}" for at, (_, sql, _) in enumerate(columns))

    def scan(among: list[Path]) -> str:
        return f"select {selected} from read_parquet({file_list(among)}, {options})"

    def pieces(file: Path) -> list[str]:
        starts = range(0, max(1, pq.read_metadata(file).num_rows), ROWS_PER_PIECE)
        stretch = "{} where file_row_number >= {} and file_row_number < {}"
        return [stretch.format(scan([file]), at, at + ROWS_PER_PIECE) for at in starts]

    parts = [Part(str(file), scan([file]), pieces=partial(pieces, file)) for file in files]
    names, _, types = map(list, zip(*columns, strict=True))
    notes = [n_of(len(files), "Parquet file")]
    fields = zip(names, pq.read_schema(files[0]), strict=False)
    zones = {column: zone for column, own in fields if (zone := getattr(own.type, "tz", None))}
    return Table(name, source, names, types, parts, scan(files), scratch, notes, zones=zones)


def _fields(name: str, sql: str, kind: DuckDBPyType) -> Iterator[tuple[str, str, DuckDBPyType]]:
    """A struct's fields are columns too, with names such as properties.time."""
    if kind.id == "struct":
        for key, inner in kind.children:
            assert isinstance(inner, DuckDBPyType)
            field = f"{name}.{key}", f"struct_extract({sql}, {literal(key)})", inner
            yield field
            yield from _fields(*field)


def _readable(name: str, sql: str, kind: DuckDBPyType) -> tuple[str, str, str]:
    if kind.id in ("float", "double"):
        # A file's statistics leave NaN out, and DuckDB would skip the rows that a filter seeks.
        return name, f"case when isnan({sql}) then 'nan'::{kind} else {sql} end", str(kind)
    if kind.id == "blob":
        problem = literal(f"column {name!r} holds bytes that are not text; write them in hex")
        text = f"coalesce(try(decode({sql})), error({problem}))"
        return name, f"case when {sql} is not null then {text} end", "VARCHAR"
    if str(kind) == "JSON":
        return name, f"{sql}::varchar", "VARCHAR"
    return name, sql, str(kind)


def open_arrow(name: str, frame: pa.Table, source: Source, scratch: Path) -> Table:
    return open_stream(name, frame.to_reader(), source, scratch, "a table in memory")


def open_stream(
    name: str, rows: pa.RecordBatchReader, source: Source, scratch: Path, note: str
) -> Table:
    if not (names := rows.schema.names):
        raise InputError(f"{name}: it has no columns. Pass a table that has some.")
    limits.check_columns(name, len(names))
    file = scratch / f"{uuid.uuid4().hex}.parquet"
    schema = pa.schema([field.with_name(f"c{at}") for at, field in enumerate(rows.schema)])
    with pq.ParquetWriter(file, schema) as writer:
        for batches in _gathered(rows):
            writer.write_table(pa.Table.from_batches(batches).rename_columns(schema.names))
    return open_staged(name, file, source, scratch, note, names)


def _gathered(rows: pa.RecordBatchReader) -> Iterator[list[pa.RecordBatch]]:
    """A stream's batches are too small to be a row group each."""
    batches, size = [], 0
    for batch in rows:
        batches.append(batch)
        if (size := size + batch.get_total_buffer_size()) > 32 << 20:
            yield batches
            batches, size = [], 0
    if batches:
        yield batches


def open_staged(
    name: str, file: Path, source: Source, scratch: Path, note: str, called: list[str] | None = None
) -> Table:
    """A copy of ours, which messages call by the name of its origin."""
    table = _open(name, [file], source, scratch, called=called)
    table.parts, table.notes = [Part(name, table.scan, pieces=table.parts[0].pieces)], [note]
    return table


FORMAT = FileFormat(
    open_parquet,
    [".parquet"],
    is_marked=lambda start: start.startswith(b"PAR1") and b"\0" in start[:64],
    is_binary=True,
    open_together=open_folder,
)
