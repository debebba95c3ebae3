"""Sources that know their own columns: Parquet, JSON Lines, DuckDB files and frames."""

import json
import uuid
from functools import partial
from itertools import islice
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from interference_pipeline.errors import InputError, count, some, suggest
from interference_pipeline.inputs.decoding import TextFile
from interference_pipeline.inputs.sql import connect, file_list, identifier, literal
from interference_pipeline.inputs.table import Part, Table
from interference_pipeline.spec import Source

ROWS_PER_PIECE = 2_000_000


def open_parquet(
    name: str, files: list[Path], source: Source, scratch: Path, *, hive: bool
) -> Table:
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
        f"{identifier(column)}{f'::{kind}' * kind.isalpha()} as c{at}"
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


def is_partitioned(files: list[Path], given: str) -> bool:
    """Whether the path is to a folder or a glob, and all its files lie in key=value folders."""
    one_named_file = len(files) == 1 and files[0].name == Path(given).name
    return not one_named_file and all(map(_folder_keys, files))


def _folder_keys(file: Path) -> set[str]:
    return {part.split("=")[0].lower() for part in file.parent.parts if "=" in part[1:]}


def open_frame(name: str, frame: pd.DataFrame | pa.Table, source: Source, scratch: Path) -> Table:
    if isinstance(frame, pd.DataFrame):
        named = [level for level in frame.index.names if level and level not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        columns = [_arrow_column(frame.iloc[:, at]) for at in range(frame.shape[1])]
        frame = pa.table(columns, names=[str(column) for column in frame.columns])
    if not frame.num_columns:
        raise InputError(f"{name}: it has no columns. Pass a table that has some.")
    file = scratch / f"{uuid.uuid4().hex}.parquet"
    pq.write_table(frame.rename_columns([f"c{at}" for at in range(frame.num_columns)]), file)
    table = _staged(name, file, source, scratch, "a table in memory")
    table.names = frame.column_names
    return table


def _arrow_column(column: pd.Series) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Mixed types, or integers beyond 64 bits, stay as they print.
        return pa.array(column.astype("string"))


def open_duckdb(file: Path, source: Source, scratch: Path) -> Table:
    staged = scratch / f"{uuid.uuid4().hex}.parquet"
    try:
        with connect(scratch / "spill") as connection:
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
            # Parquet has no 128-bit integers, and DuckDB would write them as floats.
            columns = ", ".join(
                f"{identifier(name)}{'::varchar' * ('HUGEINT' in kind)} as {identifier(name)}"
                for name, kind, *_ in connection.execute(f"describe {tables[chosen]}").fetchall()
            )
            connection.execute(
                f"copy (select {columns} from {tables[chosen]}) to {literal(staged)}"
            )
    except duckdb.Error as error:
        raise InputError(
            f"{file}: it cannot be read ({str(error)[:300]}). If a program has it open for "
            "writing, close that or export the table to Parquet."
        ) from None
    return _staged(f"{file}, table {chosen}", staged, source, scratch, "a DuckDB table")


def _choose_table(file: Path, wanted: str | None, tables: list[str]) -> str:
    matches = [
        t for t in tables if wanted is None or t.lower() == wanted.lower().removeprefix("main.")
    ]
    if len(matches) != 1:
        raise InputError(
            f"{file}: set `table` to one of its tables. {suggest(wanted or '', tables)}"
        )
    return matches[0]


def _staged(name: str, file: Path, source: Source, scratch: Path, note: str) -> Table:
    table = open_parquet(name, [file], source, scratch, hive=False)
    table.parts, table.notes = [Part(name, table.scan, pieces=table.parts[0].pieces)], [note]
    return table


def open_json_lines(file: Path, source: Source, scratch: Path) -> Table:
    """Every value is read as text, so that long numeric ids keep their digits."""
    copy = scratch / f"{uuid.uuid4().hex}.jsonl"
    with copy.open("w", encoding="utf-8") as out:
        out.writelines(TextFile(file, source.encoding).chunks())

    def records() -> list[int]:
        with copy.open(encoding="utf-8", newline="\n") as lines:
            return [at for at, line in enumerate(lines, 1) if _record(file, at, line) is not None]

    def find_fault() -> None:
        records()

    with copy.open(encoding="utf-8", newline="\n") as lines:
        head = [_record(file, at, line) or {} for at, line in enumerate(islice(lines, 1000), 1)]
    objects = f"from read_ndjson_objects({file_list([copy])}, hive_partitioning = false)"
    part = Part(str(file), objects, find_fault=find_fault)
    table = Table(str(file), source, [], [], [part], objects, scratch, ["JSON Lines"])
    keys = table.run("select distinct unnest(json_keys(json)) as key from input order by 1")
    table.names = list(dict.fromkeys([*(key for r in head for key in r), *keys["key"].to_pylist()]))
    if not table.names:
        raise InputError(f"{file}: it has no rows. Check the export that wrote it.")
    pointers = ["/" + key.replace("~", "~0").replace("/", "~1") for key in table.names]
    columns = ", ".join(f"json ->> {literal(path)} as c{at}" for at, path in enumerate(pointers))
    table.types = ["VARCHAR"] * len(table.names)
    table.scan = f"select {columns} {objects}"
    table.parts = [
        Part(str(file), table.scan, lambda row: f"line {records()[row - 1]:,}", find_fault)
    ]
    return table


def _record(file: Path, number: int, line: str) -> dict[str, object] | None:
    try:
        record = json.loads(line) if line.strip() else None
    except (ValueError, RecursionError):
        record = False
    if record is None or isinstance(record, dict):
        return record
    raise InputError(
        f"{file}, line {number:,}: this is not a JSON object. Write one object on each line."
    )
