"""Several files as one table. The files may differ in columns that are never used."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from interference_pipeline.errors import n_of
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import EXACT_UP_TO, Column, Table, name_key, union_all

INTEGER = re.compile(r"U?(TINY|SMALL)INT|U?INTEGER|BIGINT")
"""The DuckDB integer types that fit in a BIGINT."""
SCALAR = re.compile(
    r"U?[A-Z]*INT(EGER)?|FLOAT|DOUBLE|DECIMAL\(.*\)|BOOLEAN|VARCHAR|UUID|DATE|TIMES.*"
)
NO_PARTITION = ("__HIVE_DEFAULT_PARTITION__", "NULL")
"""How a partition folder's name spells a missing value."""


def concat_tables(name: str, tables: list[Table]) -> Table:
    """Stack the tables of several files, matching columns by name since their order may differ."""
    tables = [table for table in tables if not table.is_empty] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    by_file = [(table.parts[0].name, _columns_by_key(table)) for table in tables]
    keys = list(dict.fromkeys(key for _, columns in by_file for key in columns))
    limits.check_columns(name, len(keys))
    all_columns = [
        _merge_column(name, at, [(file, columns.get(key)) for file, columns in by_file])
        for at, key in enumerate(keys)
    ]
    names, types = [column.name for column in all_columns], [column.type for column in all_columns]
    new_tables = []
    for table, (_, columns) in zip(tables, by_file, strict=True):
        values = ["null" if c.error else _cast(columns[keys[c.index]], c.type) for c in all_columns]
        new_tables.append(table.select(values, names, types))
    parts = [part for table in new_tables for part in table.parts]
    return replace(
        new_tables[0],
        name=name,
        parts=parts,
        scan=union_all([table.scan for table in new_tables]),
        column_errors={column.index: column.error for column in all_columns if column.error},
        notes=[n_of(len(parts), "file"), *dict.fromkeys(n for t in tables for n in t.notes)],
        read_warnings=list(dict.fromkeys(w for table in tables for w in table.read_warnings)),
        has_loose_quotes=any(table.has_loose_quotes for table in tables),
    )


def _merge_column(name: str, index: int, by_file: list[tuple[str, Column | None]]) -> Column:
    """Describe one column of the whole table, given what it is in each file."""
    columns = [(file, column) for file, column in by_file if column]
    (first, model), types = columns[0], {column.type: file for file, column in reversed(columns)}
    common_type, error = _common_type(set(types)), None
    if gaps := [file for file, column in by_file if not column]:
        error = (
            f"{gaps[0]}: it has no column {model.name!r}, which {first} has. Give the files the "
            "same columns, or narrow the path."
        )
    elif not common_type:
        listing = ", ".join(f"{sql_type[:60]} in {file}" for sql_type, file in types.items())
        error = f"{name}: column {model.name!r} is {listing}. Give it one type in all files."
    return Column(model.name, index, common_type or "VARCHAR", error)


def partition_values(file: Path) -> dict[str, str]:
    """Read the values that folders named key=value give the file's rows."""
    pairs = (part.split("=", 1) for part in file.parent.parts if "=" in part[1:])
    return {unquote(key): unquote(value) for key, value in pairs}


def add_partition_columns(table: Table, file: Path) -> Table:
    """Append a column for each partition folder above the file, unless the file has that column.

    A folder such as date=2026-03-30 may only date the export, so it never replaces a column.
    """
    keys = set(map(name_key, table.names))
    new_columns = {
        key: "null::varchar" if value in NO_PARTITION else literal(value)
        for key, value in partition_values(file).items()
        if name_key(key) not in keys
    }
    return table.extend(new_columns) if new_columns else table


def _columns_by_key(table: Table) -> dict[tuple[str, int], Column]:
    """Key columns by `name_key` and repeat. Names that share a `name_key` must match exactly."""
    key_counts, repeats = Counter(map(name_key, table.names)), Counter[str]()
    columns = {}
    for column in table.columns:
        key = name_key(column.name) if key_counts[name_key(column.name)] == 1 else column.name
        columns[key, repeats[key]] = column
        repeats[key] += 1
    return columns


def _common_type(types: set[str]) -> str | None:
    """Find a type that loses nothing. Text holds any scalar, and is parsed when it is used."""
    types = types - {'"NULL"'} or types
    if len(types) == 1:
        return next(iter(types))
    if not (others := {name for name in types if not INTEGER.fullmatch(name)}):
        return "BIGINT"
    if others == {"DOUBLE"}:
        # An id too long for a DOUBLE is refused, and a metric's value is never that large.
        return "DOUBLE"
    return "VARCHAR" if all(map(SCALAR.fullmatch, types)) else None


def _cast(column: Column, to: str) -> str:
    """SQL that converts a column. A whole number gets no point, so ids match across files."""
    c, kind = column.sql, column.type
    if kind == to:
        return c
    if to == "VARCHAR" and (exact := EXACT_UP_TO.get(kind)):
        # Past its exact range a float keeps its value, with an exponent that marks a rounded id.
        return (
            f"case when {c} = trunc({c}) and abs({c}) < {exact} then {c}::bigint::varchar when "
            f"abs({c}) between {exact} and 1e18 then {c}::bigint::varchar || 'E+00' else "
            f"{c}::double::varchar end"
        )
    if to == "VARCHAR" and kind.startswith("DECIMAL"):
        return rf"regexp_replace({c}::varchar, '\.0+$|(\.\d*[1-9])0+$', '\1')"
    return f"{c}::{to}"
