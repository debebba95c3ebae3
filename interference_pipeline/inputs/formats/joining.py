"""Several files as one table. They may differ in columns that are never used."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from interference_pipeline.errors import n_of
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import EXACT_UP_TO, Table, plain_name, union

INTEGER = re.compile(r"U?(TINY|SMALL)INT|U?INTEGER|BIGINT")
SCALAR = re.compile(
    r"U?[A-Z]*INT(EGER)?|FLOAT|DOUBLE|DECIMAL\(.*\)|BOOLEAN|VARCHAR|UUID|DATE|TIMES.*"
)
NO_PARTITION = ("__HIVE_DEFAULT_PARTITION__", "NULL")

Key = tuple[str, int]


def joined(name: str, tables: list[Table]) -> Table:
    """Columns are matched by name, as their order may differ."""
    tables = [table for table in tables if not table.is_empty] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    places = [_places(table) for table in tables]
    keys = list(dict.fromkeys(key for own in places for key in own))
    limits.check_columns(name, len(keys))
    names, types, faults = [], [], {}
    for at, key in enumerate(keys):
        holders = [(t, own[key]) for t, own in zip(tables, places, strict=True) if key in own]
        column = holders[0][0].names[holders[0][1]]
        kinds = {table.types[own]: table.parts[0].name for table, own in reversed(holders)}
        names.append(column)
        common = _common_type(set(kinds))
        types.append(common or "VARCHAR")
        if lacking := [t for t, own in zip(tables, places, strict=True) if key not in own]:
            faults[at] = (
                f"{lacking[0].parts[0].name}: it has no column {column!r}, which "
                f"{holders[0][0].parts[0].name} has. Give the files the same columns, or narrow "
                "the path."
            )
        elif not common:
            found = ", ".join(f"{kind[:60]} in {file}" for kind, file in kinds.items())
            faults[at] = f"{name}: column {column!r} is {found}. Give it one type in all files."
    aligned = [
        table.selecting(
            [
                "null" if at in faults else _converted(f"c{own[key]}", table.types[own[key]], kind)
                for at, (key, kind) in enumerate(zip(keys, types, strict=True))
            ],
            names,
            types,
        )
        for table, own in zip(tables, places, strict=True)
    ]
    parts = [part for table in aligned for part in table.parts]
    return replace(
        aligned[0],
        name=name,
        parts=parts,
        scan=union([table.scan for table in aligned]),
        faults=faults,
        notes=[n_of(len(parts), "file"), *dict.fromkeys(n for t in tables for n in t.notes)],
        doubts=list(dict.fromkeys(doubt for table in tables for doubt in table.doubts)),
        has_loose_quotes=any(table.has_loose_quotes for table in tables),
    )


def partitions(file: Path) -> dict[str, str]:
    """What the folders named key=value say of the file's rows."""
    pairs = (part.split("=", 1) for part in file.parent.parts if "=" in part[1:])
    return {unquote(key): unquote(value) for key, value in pairs}


def with_partitions(table: Table, file: Path) -> Table:
    """A folder such as date=2026-03-30 may only date the export, and never replaces a column."""
    own = set(map(plain_name, table.names))
    added = {key: value for key, value in partitions(file).items() if plain_name(key) not in own}
    if not added:
        return table
    values = ["null::varchar" if v in NO_PARTITION else literal(v) for v in added.values()]
    return table.selecting(
        [*(f"c{at}" for at in range(len(table.names))), *values],
        [*table.names, *added],
        [*table.types, *("VARCHAR" for _ in added)],
    )


def _places(table: Table) -> dict[Key, int]:
    """Names that are alike within one file must match exactly, and in their order."""
    alike, seen = Counter(map(plain_name, table.names)), Counter[str]()
    places = {}
    for at, name in enumerate(table.names):
        key = plain_name(name) if alike[plain_name(name)] == 1 else name
        places[key, seen[key]] = at
        seen[key] += 1
    return places


def _common_type(kinds: set[str]) -> str | None:
    """One that loses nothing. Text holds any value, and is read by what the column is used for."""
    kinds = kinds - {'"NULL"'} or kinds
    if len(kinds) == 1:
        return next(iter(kinds))
    if not (others := {kind for kind in kinds if not INTEGER.fullmatch(kind)}):
        return "BIGINT"
    if others == {"DOUBLE"}:
        # An id too long for it is refused, and a metric's value is never that large.
        return "DOUBLE"
    return "VARCHAR" if all(map(SCALAR.fullmatch, kinds)) else None


def _converted(column: str, kind: str, to: str) -> str:
    """As text, a whole number has no point, so that an id is the same in every file."""
    if kind == to:
        return column
    if to == "VARCHAR" and kind in EXACT_UP_TO:
        # Past its exact range a float keeps its value, but is marked so that it is no sound id.
        return (
            f"case when {column} = trunc({column}) and abs({column}) < {EXACT_UP_TO[kind]} then "
            f"{column}::bigint::varchar when abs({column}) between {EXACT_UP_TO[kind]} and 1e18 "
            f"then {column}::bigint::varchar || 'E+00' else {column}::double::varchar end"
        )
    if to == "VARCHAR" and kind.startswith("DECIMAL"):
        return rf"regexp_replace({column}::varchar, '\.0+$|(\.\d*[1-9])0+$', '\1')"
    return f"{column}::{to}"
