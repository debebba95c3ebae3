"""The setting `where`. Its values are compared with a column's, and are never run."""

import datetime as dt
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from interference_pipeline.errors import InputError, n_of, suggest
from interference_pipeline.inputs.columns.dates import day_sql, sane
from interference_pipeline.inputs.columns.ids import id_sql
from interference_pipeline.inputs.columns.numbers import number
from interference_pipeline.inputs.columns.profile import HEAD_ROWS
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.totals import count_rows
from interference_pipeline.spec import Condition, DatedSource, ExposureSource, Where, parse_bound

TRUTHS = {"1": "true", "0": "false", "t": "true", "f": "false", "yes": "true", "no": "false"}


class Choice(NamedTuple):
    """What `where` asks of one column."""

    column: str
    values: tuple[str, ...]
    excludes: bool = False
    """Whether a row must have none of the values, rather than one of them."""
    least: str | None = None
    most: str | None = None


Choices = tuple[Choice, ...]
"""A `where` that can be hashed."""


def choices(where: Where) -> Choices:
    return tuple(
        Choice(name, tuple(wanted.excluded), True, wanted.min, wanted.max)
        if isinstance(wanted, Condition)
        else Choice(name, (wanted,) if isinstance(wanted, str) else tuple(wanted))
        for name, wanted in sorted(where.items())
    )


@dataclass(frozen=True)
class _ColumnFilter:
    """A choice as SQL over one table. None of its tests is ever NULL."""

    column: Column
    choice: Choice
    equals: dict[str, str]
    """By value."""
    in_range: str = "true"
    unreadable: str | None = None
    """With a range: the rows whose value is neither blank nor of the bounds' kind."""

    @classmethod
    def of(cls, table: Table, choice: Choice) -> "_ColumnFilter":
        column = table.column(choice.column, "where")
        equals = {v: f"coalesce({_equals(table, column, v)}, false)" for v in choice.values}
        if choice.least is None and choice.most is None:
            return cls(column, choice, equals)
        return cls(column, choice, equals, *_range(table, column, choice))

    @property
    def is_listed(self) -> str:
        return f"({' or '.join(self.equals.values()) or 'false'})"

    @property
    def sql(self) -> str:
        return (
            f"(not {self.is_listed} and {self.in_range})"
            if self.choice.excludes
            else self.is_listed
        )


@dataclass(frozen=True)
class Filter:
    parts: list[_ColumnFilter]

    @classmethod
    def of(cls, table: Table, wanted: Choices) -> "Filter":
        return cls([_ColumnFilter.of(table, choice) for choice in wanted])

    @property
    def columns(self) -> list[Column]:
        return list(dict.fromkeys(part.column for part in self.parts))

    @property
    def sql(self) -> str:
        """Whether a row meets every column's condition."""
        return " and ".join(part.sql for part in self.parts) or "true"

    @property
    def counted(self) -> dict[str, str]:
        """By label, SQL for the rows that `doubts` needs counted."""
        tests = {}
        for at, (part, value) in enumerate(self._values):
            tests[f"has{at}_"] = part.equals[value]
            is_alike = f"{_loosely(part.column.sql)} = {_loosely(literal(value))}"
            is_near = f"not {part.is_listed} and {is_alike}"
            tests[f"near{at}_"] = is_near if part.column.type == "VARCHAR" else "false"
        for at, part in enumerate(self.parts):
            if part.unreadable:
                tests[f"odd{at}_"] = f"not {part.is_listed} and {part.unreadable}"
        return tests

    def doubts(self, rows: dict[str, int]) -> list[str]:
        """Values that may be misspelt, here or in the data. `rows` has each label's count."""
        found = []
        for at, (part, value) in enumerate(self._values):
            if near := rows[f"near{at}_"]:
                found.append(
                    f"`where` {'kept' if part.choice.excludes else 'left out'} "
                    f"{n_of(near, 'row')} whose {part.column.name!r} is {value!r} but for case, "
                    "spaces or Unicode form. List that spelling too if it is meant."
                )
            elif not rows[f"has{at}_"]:
                found.append(_unmet(part, value))
        return found + [
            f"`where` left out {n_of(odd, 'row')} whose {part.column.name!r} cannot be compared "
            "with `min` or `max`. Correct those values."
            for at, part in enumerate(self.parts)
            if (odd := rows.get(f"odd{at}_"))
        ]

    def absent(self, rows: dict[str, int]) -> list[tuple[_ColumnFilter, str]]:
        """The values that are asked for and that no row has."""
        missing = (pair for at, pair in enumerate(self._values) if not rows[f"has{at}_"])
        return [(part, value) for part, value in missing if not part.choice.excludes]

    @property
    def _values(self) -> list[tuple[_ColumnFilter, str]]:
        return [(part, value) for part in self.parts for value in part.equals]


def _range(table: Table, column: Column, choice: Choice) -> tuple[str, str]:
    """SQL for the rows within the bounds, both included, and for those that cannot be compared."""
    given = {">=": choice.least, "<=": choice.most}
    bounds = {sign: parse_bound(text) for sign, text in given.items() if text is not None}
    if any(isinstance(bound, dt.date) for bound in bounds.values()):
        source = table.source if isinstance(table.source, DatedSource) else DatedSource(path=".")
        value = sane(f"({day_sql(table, column, source)})")
        unreadable = f"({value} is null and coalesce({column.sql}::varchar, '') <> '')"
        limits = [f"{value} {sign} date '{bound}'" for sign, bound in bounds.items()]
    else:
        parsed = number(table, column)
        value = parsed.value
        unreadable = f"(not coalesce(isfinite({value}::double), {parsed.blank}))"
        # A bound is rounded as the column's own values were, so that 0.1 is within `max: 0.1`.
        kind = "" if parsed.whole else "::float" if column.type == "FLOAT" else "::double"
        limits = [f"{value} {sign} ({bound:f}){kind}" for sign, bound in bounds.items()]
    return f"coalesce({' and '.join(limits)} and not {unreadable}, false)", unreadable


def _loosely(text: str) -> str:
    """In lower case and with no space of any kind. Plain ASCII is spared the slow functions."""
    spaces = literal(r"[\s\p{Z}\p{Cf}]")
    return (
        f"lower(case when strlen({text}) = length({text}) then "
        f"replace(replace({text}, ' ', ''), chr(9), '') "
        f"else regexp_replace(nfc_normalize({text}), {spaces}, '', 'g') end)"
    )


def _unmet(part: _ColumnFilter, value: str) -> str:
    verb = "excludes" if part.choice.excludes else "asks for"
    return (
        f"`where` {verb} {value!r} in {part.column.name!r}, which no row has. Check its spelling."
    )


def chosen_rows(table: Table) -> Table:
    """Those that the source's `where` keeps."""
    if not table.source.where:
        return table
    chosen = Filter.of(table, choices(table.source.where))
    rows = count_rows(table, {"n": "true", "kept": chosen.sql} | chosen.counted)
    # An experiment that nobody has seen yet is not in the platform's log.
    if rows["n"] and not rows["kept"] and not isinstance(table.source, ExposureSource):
        raise _no_rows(table, chosen.absent(rows))
    notes = [*table.notes, f"`where` kept {rows['kept']:,} of {rows['n']:,} rows"]
    doubts = table.doubts + (chosen.doubts(rows) if rows["n"] else [])
    return replace(table.filtered(chosen.sql), notes=notes, doubts=doubts)


def _no_rows(table: Table, absent: list[tuple[_ColumnFilter, str]]) -> InputError:
    if not absent:
        return InputError(f"{table.name}: no row has all that `where` asks for. Ask for less.")
    part, value = absent[0]
    column = part.column
    head = f"select distinct {column.sql}::varchar as v from (from input limit {HEAD_ROWS})"
    found = table.run(f"from ({head}) where v is not null order by v")["v"].to_pylist()
    return InputError(f"{table.name}: {_unmet(part, value)} {suggest(value, found)}")


def _equals(table: Table, column: Column, value: str) -> str:
    """As text, unless the column's type has other spellings of one value."""
    c, kind = column.sql, column.type
    if not value:
        return f"coalesce({c}::varchar, '') = ''"
    if kind == "BOOLEAN":
        return f"{c}::varchar = {literal(TRUTHS.get(value.lower(), value.lower()))}"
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
        spellings = [value.lower(), *(word for word in TRUTHS if TRUTHS[word] == value.lower())]
        return f"lower({text}) in ({', '.join(map(literal, spellings))})"
    # A column of whole numbers with a blank in it is often written as floats.
    if re.fullmatch(r"-?\d+", value) and table.source.ids != "text":
        with_zeros = f"starts_with({text}, '{value}.0') and rtrim({text}, '0') = '{value}.'"
        return f"({text} = '{value}' or {with_zeros})"
    return f"{text} = {literal(value)}"
