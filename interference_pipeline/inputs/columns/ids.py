"""Ids are text, kept as typed. These are the few exceptions, and the ways ids get ruined."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Ints
from interference_pipeline.errors import InputError, count, some
from interference_pipeline.inputs.columns.lookup import ABSENT, Lookup
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table

FLOAT_FORM = r"^(-?\d+)\.0+$"
RUINED = r"^-?\d([.,]\d+)?[eE][+-]\d+$"
EXACT_UP_TO = {"FLOAT": 2**24, "DOUBLE": 2**53}


def id_sql(table: Table, column: Column) -> str:
    """The column as text, and NULL where it is empty."""
    c, kind = column.sql, column.type
    if kind in EXACT_UP_TO:
        whole = f"{c} = trunc({c}) and abs({c}) < {EXACT_UP_TO[kind]}"
        return (
            f"case when {whole} then {c}::bigint::varchar when not isnan({c}) then printf('%E', "
            f"{c}) end"
        )
    if not re.match(r"VARCHAR|UUID|ENUM|BOOLEAN|DECIMAL|U?[A-Z]*INT(EGER)?$", kind) or "[" in kind:
        raise InputError(
            f"{table.name}: column {column.name!r} holds {kind}, not ids. Name another."
        )
    if kind.startswith("DECIMAL") or table.source.ids == "integer":
        return f"nullif(regexp_replace({c}::varchar, {literal(FLOAT_FORM)}, '\\1'), '')"
    return f"nullif({c}::varchar, '')"


def require_sound(table: Table, columns: list[Column], ids: pa.Array) -> None:
    """Refuses ids that a spreadsheet or a float has rounded, or that a stray quote has merged."""
    faults = {}
    if table.source.ids != "text" and (_any_holds(ids, "+") or _any_holds(ids, "-")):
        faults[RUINED] = (
            "in scientific notation, so digits are lost and different units may have merged. "
            "Export the ids again as text, or if they are right as they stand, set `ids: text`"
        )
    if table.delimiter and _any_holds(ids, "\n"):
        faults[r"\n"] = "with a line break inside. Close the quote on that line"
    for pattern, problem in faults.items():
        if len(bad := ids.filter(pc.match_substring_regex(ids, pattern))):
            tests = [f"regexp_matches({id_sql(table, c)}, {literal(pattern)})" for c in columns]
            place = table.first(" or ".join(tests), columns[0])[0]
            raise InputError(f"{place}: found {count(len(bad), 'id')} ({some(bad)}) {problem}.")


def require_one_spelling(table: Table, ids: pa.Array) -> None:
    """`5` beside `5.0` is one unit that passed through a float column, or two odd ones."""
    if table.source.ids is None and _any_holds(ids, "."):
        floats = ids.filter(pc.match_substring_regex(ids, FLOAT_FORM))
        if len(twice := floats.filter(pc.is_in(_integer_form(floats), value_set=ids))):
            raise InputError(
                f"{table.name}: {some(twice)} appear both with and without the decimal point. Set "
                "`ids: integer` if those are the same units, or `ids: text` if they are not."
            )


def require_distinct(table: Table, unit: Column, ids: pa.Array) -> None:
    """The ids are sorted."""
    if len(ids) > 1 and len(repeated := pc.unique(ids[1:].filter(pc.equal(ids[1:], ids[:-1])))):
        place = table.first(f"{id_sql(table, unit)} = {literal(repeated[0].as_py())}", unit)[0]
        raise InputError(
            f"{place}: unit {some(repeated)} is repeated ({count(len(repeated), 'such unit')} in "
            "all). Give each unit one row, adding up its values."
        )


def positions(ids: pa.Array, units: pa.Array, *, as_typed: bool = False) -> Ints:
    """Each id's place among the units, or −1. Unless `as_typed`, 100000.0 finds 100000."""
    found = Lookup(units).places(ids)
    missing = np.flatnonzero(found == ABSENT)
    if not as_typed and len(missing) and (_any_holds(ids, ".") or _any_holds(units, ".")):
        found[missing] = Lookup(_integer_form(units)).places(_integer_form(ids.take(missing)))
    return found


def require_overlap(
    name: str, ids: pa.Array, units: pa.Array, at: Ints, setting: str | None = None
) -> None:
    """Refuses a table that shares no id with the graph. `at` is from `positions`, either way round.

    `setting` is the one that picks the table's column of ids, if there is one.
    """
    if (at < 0).all():
        cure = "Give both the same ids"
        if setting:
            cure = f"Set `{setting}` to the column that holds the graph's ids"
        raise InputError(
            f"{name}: none of its {len(ids):,} ids ({some(ids.sort())}) is in the graph "
            f"({some(units)}). {cure}."
        )


def numbered(units: int, first: int = 1) -> pa.Array:
    """Ids for a format that only numbers its units."""
    return pa.array(np.arange(first, first + units)).cast(pa.string())


def id_array(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    """One array, of the type that can hold more than 2 GB of text."""
    column = column.cast(pa.large_string())
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _integer_form(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(ids, FLOAT_FORM, r"\1")


def _any_holds(ids: pa.Array, character: str) -> bool:
    """A scan of the raw bytes, which spares clean ids the regular expressions."""
    text = ids.buffers()[2]
    return text is not None and bool((np.frombuffer(text, np.uint8) == ord(character)).any())
