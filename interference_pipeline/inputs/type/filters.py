"""The settings `nulls` and `where`. Their values are compared with a column's, and never run."""

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from interference_pipeline.errors import InputError, n_of, suggest
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.totals import count_rows
from interference_pipeline.inputs.type.dates import day_sql, valid_day_sql
from interference_pipeline.inputs.type.ids import id_sql
from interference_pipeline.inputs.type.numbers import parse_number
from interference_pipeline.inputs.type.profile import DEFAULT_NULL_MARKER, HEAD_ROWS
from interference_pipeline.spec import (
    Condition,
    DatedSource,
    ExposureSource,
    Source,
    Where,
    parse_bound,
)

BOOLEANS = {"1": "true", "0": "false", "t": "true", "f": "false", "yes": "true", "no": "false"}


class ColumnCondition(NamedTuple):
    """What `where` asks of one column."""

    column: str
    values: tuple[str, ...]
    excludes: bool = False
    """Whether a row must have none of the values, rather than one of them."""
    least: str | None = None
    most: str | None = None


Conditions = tuple[ColumnCondition, ...]
"""A `where` that can be hashed."""


def where_conditions(where: Where) -> Conditions:
    """Convert the setting `where` to a form that can be hashed."""
    return tuple(
        ColumnCondition(name, tuple(rule.excluded), True, rule.min, rule.max)
        if isinstance(rule, Condition)
        else ColumnCondition(name, (rule,) if isinstance(rule, str) else tuple(rule))
        for name, rule in sorted(where.items())
    )


class _ColumnFilter:
    """One column's condition as SQL over one table. None of its tests is ever NULL."""

    def __init__(self, table: Table, rule: ColumnCondition) -> None:
        self.column = column = table.column(rule.column, "where")
        self.excludes = rule.excludes
        self.equals = {v: f"coalesce({_equals_sql(table, column, v)}, false)" for v in rule.values}
        self.is_listed = f"({' or '.join(self.equals.values()) or 'false'})"
        in_range, self.unreadable = _range_sql(table, column, rule)
        self.sql = f"(not {self.is_listed} and {in_range})" if self.excludes else self.is_listed

    def no_row_has(self, value: str) -> str:
        """The sentence that says that no row has one of the listed values."""
        verb, name = "excludes" if self.excludes else "asks for", self.column.name
        return f"`where` {verb} {value!r} in {name!r}, which no row has. Check its spelling."


class RowFilter:
    """A whole `where` as SQL over one table."""

    def __init__(self, table: Table, conditions: Conditions) -> None:
        self.parts = [_ColumnFilter(table, condition) for condition in conditions]
        self.sql = " and ".join(part.sql for part in self.parts) or "true"
        self._values = list(enumerate((part, v) for part in self.parts for v in part.equals))
        self.tests: dict[str, str] = {}
        """By label, SQL for the rows whose counts `warnings` and `no_rows_error` need."""
        for at, (part, value) in self._values:
            is_alike = f"{_normalized_sql(part.column.sql)} = {_normalized_sql(literal(value))}"
            is_near = f"not {part.is_listed} and {is_alike}"
            self.tests[f"has{at}_"] = part.equals[value]
            self.tests[f"near{at}_"] = is_near if part.column.type == "VARCHAR" else "false"
        for at, part in enumerate(self.parts):
            if part.unreadable:
                self.tests[f"odd{at}_"] = f"not {part.is_listed} and {part.unreadable}"

    def warnings(self, rows: dict[str, int]) -> Iterator[str]:
        """Warn of values that may be misspelt, here or in the data. `rows` counts the `tests`."""
        for at, (part, value) in self._values:
            if count := rows[f"near{at}_"]:
                yield (
                    f"`where` {'kept' if part.excludes else 'left out'} {n_of(count, 'row')} whose "
                    f"{part.column.name!r} is {value!r} but for case, spaces or Unicode form. List "
                    "that spelling too if it is meant."
                )
            elif not rows[f"has{at}_"]:
                yield part.no_row_has(value)
        for at, part in enumerate(self.parts):
            if faults := rows.get(f"odd{at}_"):
                yield (
                    f"`where` left out {n_of(faults, 'row')} whose {part.column.name!r} cannot be "
                    "compared with `min` or `max`. Correct those values."
                )

    def no_rows_error(self, table: Table, rows: dict[str, int]) -> InputError:
        """Explain why no row is kept, naming a value that no row has if there is one."""
        for at, (part, value) in self._values:
            if not (rows[f"has{at}_"] or part.excludes):
                head = f"select {part.column.sql}::varchar as v from input limit {HEAD_ROWS}"
                cells = table.sample(HEAD_ROWS).run(
                    f"select distinct v from ({head}) where v is not null order by v"
                )
                cure = suggest(value, cells["v"].to_pylist())
                return InputError(f"{table.name}: {part.no_row_has(value)} {cure}")
        return InputError(f"{table.name}: no row has all that `where` asks for. Ask for less.")


def _range_sql(table: Table, column: Column, condition: ColumnCondition) -> tuple[str, str | None]:
    """Return SQL for the rows within the inclusive bounds, and for the incomparable ones."""
    bound_texts = {">=": condition.least, "<=": condition.most}
    bounds = {sign: parse_bound(text) for sign, text in bound_texts.items() if text is not None}
    if not bounds:
        return "true", None
    if any(isinstance(bound, dt.date) for bound in bounds.values()):
        source = table.source if isinstance(table.source, DatedSource) else DatedSource(path=".")
        value = valid_day_sql(f"({day_sql(table, column, source)})")
        is_unreadable = f"({value} is null and coalesce({column.sql}::varchar, '') <> '')"
        limits = [f"{value} {sign} date '{bound}'" for sign, bound in bounds.items()]
    else:
        number = parse_number(table, column)
        value = number.value
        is_unreadable = f"(not coalesce(isfinite({value}::double), {number.blank}))"
        # A bound is rounded as the column's own values were, so that 0.1 is within `max: 0.1`.
        cast = "" if number.whole else "::float" if column.type == "FLOAT" else "::double"
        limits = [f"{value} {sign} ({bound:f}){cast}" for sign, bound in bounds.items()]
    return f"coalesce({' and '.join(limits)} and not {is_unreadable}, false)", is_unreadable


def _normalized_sql(text: str) -> str:
    """SQL for a text in lower case and without spaces. ASCII is spared the slow functions."""
    spaces = literal(r"[\s\p{Z}\p{Cf}]")
    return (
        f"lower(case when strlen({text}) = length({text}) then "
        f"replace(replace({text}, ' ', ''), chr(9), '') "
        f"else regexp_replace(nfc_normalize({text}), {spaces}, '', 'g') end)"
    )


def apply_settings(table: Table) -> Table:
    """Apply the source's `nulls`, and keep the rows that its `where` asks for."""
    table = apply_null_markers(table)
    if not table.source.where:
        return table
    where = RowFilter(table, where_conditions(table.source.where))
    rows = count_rows(table, {"n": "true", "kept": where.sql} | where.tests)
    # An experiment that nobody has seen yet is not in the platform's log.
    if rows["n"] and not rows["kept"] and not isinstance(table.source, ExposureSource):
        raise where.no_rows_error(table, rows)
    notes = [*table.notes, f"`where` kept {rows['kept']:,} of {rows['n']:,} rows"]
    warnings = [*table.read_warnings, *(where.warnings(rows) if rows["n"] else ())]
    return replace(table.filter(where.sql), notes=notes, read_warnings=warnings)


def _equals_sql(table: Table, column: Column, value: str) -> str:
    """SQL that compares a column with a value: as text, unless its type has other spellings."""
    c, kind = column.sql, column.type
    if not value:
        return f"coalesce({c}::varchar, '') = ''"
    if kind == "BOOLEAN":
        return f"{c}::varchar = {literal(BOOLEANS.get(value.lower(), value.lower()))}"
    if kind in ("FLOAT", "DOUBLE", "DATE"):
        return f"{c} = try_cast({literal(value)} as {kind})"
    if kind.startswith("DECIMAL"):
        return f"{c} = try_cast({literal(value)} as decimal(38, 12))"
    if re.match(r"TIME|INTERVAL|STRUCT|MAP|.*\[", kind):
        raise InputError(
            f"{table.name}: column {column.name!r} holds {kind}, which `where` does not compare. "
            "Name a column of text, numbers or dates."
        )
    text = id_sql(table, column)
    if value.lower() in ("true", "false"):
        spellings = [value.lower(), *(word for word in BOOLEANS if BOOLEANS[word] == value.lower())]
        return f"lower({text}) in ({', '.join(map(literal, spellings))})"
    # A column of whole numbers with a blank in it is often written as floats.
    if re.fullmatch(r"-?\d+", value) and table.source.ids != "text":
        with_zeros = f"starts_with({text}, '{value}.0') and rtrim({text}, '0') = '{value}.'"
        return f"({text} = '{value}' or {with_zeros})"
    return f"{text} = {literal(value)}"


def null_markers(source: Source) -> list[str]:
    r"""The words for a missing value: \N and the source's own `nulls`, or none with `nulls: []`."""
    return [] if source.nulls == [] else [DEFAULT_NULL_MARKER, *(source.nulls or ())]


def apply_null_markers(table: Table) -> Table:
    """Read the source's `null_markers` as NULL."""
    if not (markers := null_markers(table.source)):
        return table
    values = [_null_markers_sql(f"c{at}", kind, markers) for at, kind in enumerate(table.types)]
    return table.select(values, table.names, table.types)


def _null_markers_sql(column: str, kind: str, markers: list[str]) -> str:
    """SQL for a column, with NULL in place of the markers."""
    is_numeric = re.fullmatch(r"U?[A-Z]*INT(EGER)?|FLOAT|DOUBLE|DECIMAL\(.*\)", kind)
    tests = []
    for marker in markers:
        if kind == "VARCHAR":
            tests.append(f"{column} = {literal(marker)}")
        elif is_numeric and marker.isascii():
            # Compared as numbers, -1 finds -1.0 and NaN finds NaN. Other markers are skipped.
            with suppress(ValueError):
                float(marker)
                tests.append(f"try_cast({column} as double) = {literal(marker)}::double")
    return f"case when {' or '.join(tests)} then null else {column} end" if tests else column
