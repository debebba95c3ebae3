"""The setting `where`. Its values are compared with a column's, and are never run."""

import re
from dataclasses import dataclass, replace

from interference_pipeline.errors import InputError, count, suggest
from interference_pipeline.inputs.columns.ids import id_sql
from interference_pipeline.inputs.columns.profile import HEAD_ROWS
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.totals import count_rows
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
        return " and ".join(map(self._any_of, self.columns)) or "true"

    @property
    def counted(self) -> dict[str, str]:
        """By label, SQL for the rows that `doubts` needs counted."""
        tests = {}
        for at, ((column, value), test) in enumerate(self.tests.items()):
            tests[f"has{at}_"] = test
            is_alike = f"{_loosely(f'{column.sql}::varchar')} = {_loosely(literal(value))}"
            is_near = f"not {self._any_of(column)} and {is_alike}"
            tests[f"near{at}_"] = is_near if column.type == "VARCHAR" else "false"
        return tests

    def doubts(self, rows: dict[str, int]) -> list[str]:
        """Values that may be misspelt, here or in the data. `rows` has each label's count."""
        found = []
        for at, (column, value) in enumerate(self.tests):
            if near := rows[f"near{at}_"]:
                found.append(
                    f"`where` left out {count(near, 'row')} whose {column.name!r} is {value!r} "
                    "but for case, spaces or Unicode form. List that spelling too if it is meant."
                )
            elif not rows[f"has{at}_"]:
                found.append(_unmet(column, value))
        return found

    def _any_of(self, column: Column) -> str:
        return f"({' or '.join(test for (own, _), test in self.tests.items() if own == column)})"


def _loosely(text: str) -> str:
    return f"lower(trim(nfc_normalize({text})))"


def _unmet(column: Column, value: str) -> str:
    return f"`where` asks for {value!r} in {column.name!r}, which no row has. Check its spelling."


def chosen_rows(table: Table) -> Table:
    """Those that the source's `where` keeps."""
    if not table.source.where:
        return table
    chosen = Filter.of(table, choices(table.source.where))
    rows = count_rows(table, {"n": "true", "kept": chosen.sql} | chosen.counted)
    # An experiment that nobody has seen yet is not in the platform's log.
    if rows["n"] and not rows["kept"] and not isinstance(table.source, ExposureSource):
        absent = [pair for at, pair in enumerate(chosen.tests) if not rows[f"has{at}_"]]
        raise _no_rows(table, absent)
    notes = [*table.notes, f"`where` kept {rows['kept']:,} of {rows['n']:,} rows"]
    doubts = table.doubts + (chosen.doubts(rows) if rows["n"] else [])
    return replace(table.filtered(chosen.sql), notes=notes, doubts=doubts)


def _no_rows(table: Table, absent: list[tuple[Column, str]]) -> InputError:
    if not absent:
        return InputError(f"{table.name}: no row has all that `where` asks for. Ask for less.")
    column, value = absent[0]
    head = f"select distinct {column.sql}::varchar as v from (from input limit {HEAD_ROWS})"
    found = table.run(f"from ({head}) where v is not null order by v")["v"].to_pylist()
    return InputError(f"{table.name}: {_unmet(column, value)} {suggest(value, found)}")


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
    is_whole = re.fullmatch(r"-?\d+", value) and table.source.ids != "text"
    return f"{text} in ({literal(value)}, {literal(f'{value}.0' if is_whole else value)})"
