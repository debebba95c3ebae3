"""Ids are text, kept as typed. These are the few exceptions, and the ways ids get ruined."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Ints
from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inputs.columns.formatted import (
    FLOAT_FORM,
    decimal_mark,
    digits_sql,
    in_digits,
    matches,
)
from interference_pipeline.inputs.columns.lookup import ABSENT, Lookup
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import EXACT_UP_TO, Column, Table
from interference_pipeline.texts import TEXT

RUINED = r"-?\d([.,]\d+)?[eE][+-]\d+|\d{8,}E\+00"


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
    if table.id_decimal or table.source.ids == "integer":
        return f"nullif({digits_sql(f'{c}::varchar', table.id_decimal or '.')}, '')"
    if kind.startswith("DECIMAL"):
        return rf"regexp_replace({c}::varchar, '\.0+$', '')"
    return f"nullif({c}::varchar, '')"


def require_sound(table: Table, columns: list[Column], ids: pa.Array) -> None:
    """Refuses ids that a spreadsheet or a float has rounded, or that a stray quote has spoilt."""
    faults = {}
    if table.source.ids != "text" and len(found := _in_scientific_notation(ids)):
        ruined = found.filter(matches(in_digits(found, "."), RUINED))
        faults[
            "in scientific notation, so digits are lost and different units may have merged. "
            "Export the ids again as text, or if they are right as they stand, set `ids: text`"
        ] = ruined
    if table.delimiter and _any_holds(ids, "\n"):
        broken = ids.filter(pc.match_substring(ids, "\n"))
        faults["with a line break inside. Close the quote on that line"] = broken
    if table.has_loose_quotes:
        quoted = ids.filter(matches(ids, '".*|.*"'))
        faults["with a quote that is not closed. Close it, or set `quotes: none`"] = quoted
    for problem, bad in faults.items():
        if len(bad):
            place = place_of(table, columns, *bad[:100].to_pylist())
            raise InputError(f"{place}: found {n_of(len(bad), 'id')} ({preview(bad)}) {problem}.")


def require_sound_labels(table: Table, column: Column, labels: pa.Array) -> None:
    """Clusters' labels can be rounded into one, or spelled in two ways, as units' ids can."""
    require_sound(table, [column], labels)
    formatted_as(table, labels)


def _in_scientific_notation(ids: pa.Array) -> pa.Array:
    signed = _any_holds(ids, "+") or _any_holds(ids, "-")
    return ids.filter(matches(ids, RUINED)) if signed else ids[:0]


def place_of(table: Table, columns: list[Column], *ids: str) -> str:
    """The file and line where one of the ids first is."""
    listed = ", ".join(map(literal, ids))
    tests = [f"{id_sql(table, column)} in ({listed})" for column in columns]
    return table.first(" or ".join(tests), columns[0])[0]


def formatted_as(table: Table, ids: pa.Array) -> str | None:
    """For the table's `id_decimal`, if its ids, which are to name the units, have been formatted.

    Ids that are all like `5.0` keep that spelling. `5` beside `5.0` is one unit that passed through
    a float column, or two odd ones; but R's 1e+05 is never anything but 100000.
    """
    if table.source.ids == "text" or are_digits(ids):
        return None
    mark, by_r = decimal_mark(ids), len(_in_scientific_notation(ids)) > 0
    if not mark and not _any_holds(ids, "."):
        return "." if by_r else None
    others = ids.filter(pc.not_equal(ids, _spelled_plainly(ids, mark)))
    twice = others.filter(pc.is_in(_spelled_plainly(others, mark), value_set=ids))
    if table.source.ids is None and len(twice := twice.filter(pc.invert(matches(twice, RUINED)))):
        raise InputError(
            f"{table.name}: {preview(twice)} appear both so and in plain digits. Set `ids: "
            "integer` if those are the same units, or `ids: text` if they are not."
        )
    if by_r or mark == "," or not pc.all(matches(others, FLOAT_FORM), min_count=0).as_py():
        return mark or "."
    return None


def require_distinct(table: Table, unit: Column, ids: pa.Array) -> None:
    """The ids are sorted."""
    if len(ids) > 1 and len(repeated := pc.unique(ids[1:].filter(pc.equal(ids[1:], ids[:-1])))):
        place = place_of(table, [unit], repeated[0].as_py())
        raise InputError(
            f"{place}: unit {preview(repeated)} is repeated ({n_of(len(repeated), 'such unit')} in "
            "all). Give each unit one row, adding up its values."
        )


def positions(ids: pa.Array, units: pa.Array, *, as_typed: bool = False) -> Ints:
    """Each id's place among the units, or −1. Unless `as_typed`, 100000.0 and 1e+05 find 100000."""
    found = Lookup(units).places(ids)
    missing = np.flatnonzero(found == ABSENT)
    if as_typed or not len(missing) or (are_digits(ids) and are_digits(units)):
        return found
    theirs, ours = decimal_mark(ids), decimal_mark(units)
    if theirs or ours or any(_any_holds(side, mark) for side in (ids, units) for mark in ".+"):
        # If one side's ids are all numbers, then 1e3 on the other is a number too.
        strays = _spelled_plainly(ids.take(missing), theirs or (ours and "."))
        found[missing] = Lookup(_spelled_plainly(units, ours or (theirs and "."))).places(strays)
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
            f"{name}: none of its {len(ids):,} ids ({preview(ids.sort())}) is in the graph "
            f"({preview(units)}). {cure}."
        )


def numbered(units: int, first: int = 1) -> pa.Array:
    """Ids for a format that only numbers its units."""
    return pa.array(np.arange(first, first + units)).cast(TEXT)


def id_array(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    """One array, of the type that can hold more than 2 GB of text."""
    column = column.cast(TEXT)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _spelled_plainly(ids: pa.Array, decimal: str | None) -> pa.Array:
    """Without `decimal` the ids are not known to be numbers, and only forms that say so change."""
    if decimal:
        return in_digits(ids, decimal)
    sure = matches(ids, f"{FLOAT_FORM}|{RUINED}")
    return pc.replace_with_mask(ids, sure, in_digits(ids.filter(sure), "."))


def are_digits(ids: pa.Array) -> bool:
    return all(pc.all(pc.ascii_is_decimal(part), min_count=0).as_py() for part in (ids[:9], ids))


def is_ascii(ids: pa.Array) -> bool:
    return bool(pc.all(pc.string_is_ascii(ids), min_count=0).as_py())


def _any_holds(ids: pa.Array, character: str) -> bool:
    """A scan of the raw bytes, which spares clean ids the regular expressions."""
    text = ids.buffers()[2]
    return text is not None and bool((np.frombuffer(text, np.uint8) == ord(character)).any())
