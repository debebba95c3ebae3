"""The setting `where`. Its values are compared with a column's, and are never run."""

import re
from dataclasses import dataclass, replace

from interference_pipeline.errors import InputError, suggest
from interference_pipeline.inputs.columns.ids import id_sql
from interference_pipeline.inputs.columns.profile import HEAD_ROWS
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.spec import ExposureSource, Where

Choices = tuple[tuple[str, tuple[str, ...]], ...]
"""A `where` that can be hashed."""
TRUTHS = {"1": "true", "0": "false", "t": "true", "f": "false", "yes": "true", "no": "false"}


def choices(where: Where) -> Choices:
    return tuple(
        (name, (values,) if isinstance(values, str) else tuple(values))
        for name, values in sorted(where.items())
    )


@dataclass(frozen=True)
class Filter:
    table: Table
    tests: dict[tuple[Column, str], str]
    """For each column and value, SQL that is never NULL."""

    @classmethod
    def of(cls, table: Table, wanted: Choices) -> "Filter":
        pairs = [(table.column(name, "where"), v) for name, values in wanted for v in values]
        return cls(table, {pair: f"coalesce({_equals(table, *pair)}, false)" for pair in pairs})

    @property
    def columns(self) -> list[Column]:
        return list(dict.fromkeys(column for column, _ in self.tests))

    @property
    def sql(self) -> str:
        """Each column has one of its values."""
        alternatives = (
            " or ".join(test for (own, _), test in self.tests.items() if own == column)
            for column in self.columns
        )
        return " and ".join(f"({either})" for either in alternatives) or "true"


def unmet(column: Column, value: str) -> str:
    return f"`where` asks for {value!r} in {column.name!r}, which no row has. Check its spelling."


def chosen_rows(table: Table) -> Table:
    """Those that the source's `where` keeps. A value that no row has may be misspelt."""
    if not table.source.where:
        return table
    chosen = Filter.of(table, choices(table.source.where))
    counts = ", ".join(f"count_if({test})::bigint" for test in [chosen.sql, *chosen.tests.values()])
    found = table.run(f"select count(*), {counts} from input")
    rows, kept, *each = (column[0].as_py() or 0 for column in found.columns)
    absent = [pair for pair, n in zip(chosen.tests, each, strict=True) if rows and not n]
    # An experiment that nobody has seen yet is not in the platform's log.
    if rows and not kept and not isinstance(table.source, ExposureSource):
        raise _no_rows(table, absent)
    notes = [*table.notes, f"`where` kept {kept:,} of {rows:,} rows"]
    doubts = table.doubts + [unmet(*pair) for pair in absent]
    return replace(table.filtered(chosen.sql), notes=notes, doubts=doubts)


def _no_rows(table: Table, absent: list[tuple[Column, str]]) -> InputError:
    if not absent:
        return InputError(f"{table.name}: no row has all that `where` asks for. Ask for less.")
    column, value = absent[0]
    head = f"select distinct {column.sql}::varchar as v from (from input limit {HEAD_ROWS})"
    found = table.run(f"from ({head}) where v is not null order by v")["v"].to_pylist()
    return InputError(f"{table.name}: {unmet(column, value)} {suggest(value, found)}")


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
    return f"{id_sql(table, column)} = {literal(value)}"
