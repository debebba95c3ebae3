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
SCALAR = re.compile(
    r"U?[A-Z]*INT(EGER)?|FLOAT|DOUBLE|DECIMAL\(.*\)|BOOLEAN|VARCHAR|UUID|DATE|TIMES.*"
)
NO_PARTITION = ("__HIVE_DEFAULT_PARTITION__", "NULL")


def concat_tables(name: str, tables: list[Table]) -> Table:
    """Stack the tables of several files, matching columns by name since their order may differ."""
    tables = [table for table in tables if not table.is_empty] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    by_file = [(table.parts[0].name, _columns_by_key(table)) for table in tables]
    keys = list(dict.fromkeys(key for _, own in by_file for key in own))
    limits.check_columns(name, len(keys))
    merged = [
        _merge_column(name, at, [(file, own.get(key)) for file, own in by_file])
        for at, key in enumerate(keys)
    ]
    names, types = [column.name for column in merged], [column.type for column in merged]
    aligned = []
    for table, (_, own) in zip(tables, by_file, strict=True):
        values = ["null" if c.error else _cast(own[keys[c.index]], c.type) for c in merged]
        aligned.append(table.select(values, names, types))
    parts = [part for table in aligned for part in table.parts]
    return replace(
        aligned[0],
        name=name,
        parts=parts,
        scan=union_all([table.scan for table in aligned]),
        column_errors={column.index: column.error for column in merged if column.error},
        notes=[n_of(len(parts), "file"), *dict.fromkeys(n for t in tables for n in t.notes)],
        read_warnings=list(dict.fromkeys(w for table in tables for w in table.read_warnings)),
        has_loose_quotes=any(table.has_loose_quotes for table in tables),
    )


def _merge_column(name: str, index: int, by_file: list[tuple[str, Column | None]]) -> Column:
    """Describe one column of the whole table, given what it is in each file."""
    present = [(file, column) for file, column in by_file if column]
    (first, model), kinds = present[0], {column.type: file for file, column in reversed(present)}
    common, error = _common_type(set(kinds)), None
    if lacking := [file for file, column in by_file if not column]:
        error = (
            f"{lacking[0]}: it has no column {model.name!r}, which {first} has. Give the files the "
            "same columns, or narrow the path."
        )
    elif not common:
        found = ", ".join(f"{kind[:60]} in {file}" for kind, file in kinds.items())
        error = f"{name}: column {model.name!r} is {found}. Give it one type in all files."
    return Column(model.name, index, common or "VARCHAR", error)


def partition_values(file: Path) -> dict[str, str]:
    """Read the values that folders named key=value give the file's rows."""
    pairs = (part.split("=", 1) for part in file.parent.parts if "=" in part[1:])
    return {unquote(key): unquote(value) for key, value in pairs}


def add_partition_columns(table: Table, file: Path) -> Table:
    """Append a column for each partition folder above the file, unless the file has that column.

    A folder such as date=2026-03-30 may only date the export, so it never replaces a column.
    """
    own = set(map(name_key, table.names))
    added = {
        key: "null::varchar" if value in NO_PARTITION else literal(value)
        for key, value in partition_values(file).items()
        if name_key(key) not in own
    }
    return table.extend(added) if added else table


def _columns_by_key(table: Table) -> dict[tuple[str, int], Column]:
    """Key columns by their loose names. Names that are alike in one file must match exactly."""
    alike, seen = Counter(map(name_key, table.names)), Counter[str]()
    columns = {}
    for column in table.columns:
        key = name_key(column.name) if alike[name_key(column.name)] == 1 else column.name
        columns[key, seen[key]] = column
        seen[key] += 1
    return columns


def _common_type(kinds: set[str]) -> str | None:
    """Find a type that loses nothing. Text holds any scalar, and is parsed when it is used."""
    kinds = kinds - {'"NULL"'} or kinds
    if len(kinds) == 1:
        return next(iter(kinds))
    if not (others := {kind for kind in kinds if not INTEGER.fullmatch(kind)}):
        return "BIGINT"
    if others == {"DOUBLE"}:
        # An id too long for it is refused, and a metric's value is never that large.
        return "DOUBLE"
    return "VARCHAR" if all(map(SCALAR.fullmatch, kinds)) else None


def _cast(column: Column, to: str) -> str:
    """SQL that converts a column. A whole number gets no point, so ids match across files."""
    c, kind = column.sql, column.type
    if kind == to:
        return c
    if to == "VARCHAR" and (exact := EXACT_UP_TO.get(kind)):
        # Past its exact range a float keeps its value, but is marked so that it is no sound id.
        return (
            f"case when {c} = trunc({c}) and abs({c}) < {exact} then {c}::bigint::varchar when "
            f"abs({c}) between {exact} and 1e18 then {c}::bigint::varchar || 'E+00' else "
            f"{c}::double::varchar end"
        )
    if to == "VARCHAR" and kind.startswith("DECIMAL"):
        return rf"regexp_replace({c}::varchar, '\.0+$|(\.\d*[1-9])0+$', '\1')"
    return f"{c}::{to}"
