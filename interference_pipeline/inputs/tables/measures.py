"""What is added up or counted for a metric, as SQL over an activity's rows."""

import re
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Floats, Ints
from interference_pipeline.inputs.columns.filters import Choices, Filter
from interference_pipeline.inputs.columns.numbers import SPELLED, Number, is_blank, number, presence
from interference_pipeline.inputs.columns.profile import HEAD_ROWS, as_text, is_named_id, words
from interference_pipeline.inputs.table import Column, Table

SCALE = 10**9
"""Values are summed in fixed point with nine decimals, so the order of rows cannot matter."""
TINY = 1e-5
"""Below this, nine decimals keep fewer than four digits."""
SURELY_AN_ID = re.compile(r"(?!(n|num|is|has|with|per)_)(.*_)?(id|uid|uuid|guid|sku)")
MAYBE_AN_ID = re.compile(r"order|invoice|transaction|txn|booking|ticket|receipt|session|event")


class Measure(NamedTuple):
    column: str
    kind: Literal["sum", "any", "count", "distinct", "active_days"] = "sum"
    unit: str | None = None
    """The column of those whom a row counts for, if it is not the source's own."""
    where: Choices = ()
    measured: tuple[str, ...] = ()
    """The columns in which a blank means "not measured", and leaves the row out."""

    @property
    def names(self) -> list[str | None]:
        return [self.column, self.unit, *self.measured, *(c.column for c in self.where)]


@dataclass(frozen=True)
class Reading:
    """A measure in one table."""

    unit: Column
    number: Number
    """What a row adds, if it is `chosen`."""
    chosen: Filter
    item: str | None
    """For a measure that counts distinct things: SQL for a row's, given its `day`."""
    measured: list[Column]
    """The columns in which a blank leaves the row out."""
    sums_ids: bool
    """Whether it adds up a column of ids, which gives a meaningless number."""

    @classmethod
    def of(cls, table: Table, measure: Measure, unit: Column, ids: set[Column]) -> "Reading":
        """`ids` are the columns that are known to hold ids."""
        column, item = table.column(measure.column, "metrics"), None
        is_numeric = measure.kind in ("sum", "any")
        holds_ids = is_numeric and (column in ids or _holds_ids(table, column))
        sums_ids = holds_ids and measure.kind == "sum"
        if is_numeric and not holds_ids:
            value = number(table, column)
        else:
            value = presence(table, column, is_unit=column == unit)
        if measure.kind == "distinct":
            item = f"{column.sql}::varchar" if table.source.ids == "text" else as_text(column)
        elif measure.kind == "active_days":
            item = "day::varchar"
            if column not in ids and not is_named_id(column.name):
                value = replace(value, value=f"{value.value} * ({_is_not_zero(column)})::int")
        measured = [table.column(name, "metrics") for name in measure.measured]
        return cls(unit, value, Filter.of(table, measure.where), item, measured, sums_ids)

    @property
    def columns(self) -> list[Column]:
        """All that it reads."""
        return [self.number.column, self.unit, *self.chosen.columns, *self.measured]

    @property
    def value(self) -> str:
        if not (self.chosen.parts or self.measured):
            return self.number.value
        counts = " and ".join([self.chosen.sql, *(f"not ({is_blank(c)})" for c in self.measured)])
        return f"case when {counts} then {self.number.value} else 0 end"

    @property
    def has_value(self) -> str:
        """SQL for whether a row is chosen and has a value other than 0."""
        return self.tests["some"]

    @property
    def tests(self) -> dict[str, str]:
        """SQL for each kind of row that its review counts."""
        value = self.number.value
        kinds = {
            "bad": self.number.bad,
            "blank": self.number.blank,
            "large": f"abs({value}) >= {TINY}",
            "some": f"{value} <> 0 and not ({is_blank(self.unit)})",
        }
        chosen = {kind: f"{self.chosen.sql} and {test}" for kind, test in kinds.items()}
        return chosen | self.chosen.counted


def _holds_ids(table: Table, column: Column) -> bool:
    """By its name or, for one that may also name a count, by values too large and varied for it."""
    name = words(column.name)
    if SURELY_AN_ID.fullmatch(name):
        return True
    if not (is_named_id(column.name) or MAYBE_AN_ID.fullmatch(name)):
        return False
    value = as_text(column)
    (found,) = table.head(HEAD_ROWS).ask(
        f"select count({value}) as n, count(distinct {value}) as kinds, "
        rf"bool_and(regexp_full_match({value}, '\d+')) as whole, "
        f"min(try_cast({value} as double)) as least from input"
    )
    is_varied = found["kinds"] >= max(100, found["n"] / 2) or (found["least"] or 0) >= 10_000
    return bool(found["whole"] and found["least"] and is_varied)


def _is_not_zero(column: Column) -> str:
    text = f"{column.sql}::varchar"
    is_zero = rf"regexp_full_match({text}, '[-+\p{{Sc}} ]*[0.,]+[\p{{Sc}} ]*')"
    return f"not coalesce({is_zero} or {SPELLED.format(text)} = 0, false)"


def fixed_point(value: str, whole: bool) -> dict[str, str]:
    """As two 64-bit integers, which add up much faster than a wide DECIMAL does."""
    if whole:
        return {"whole": f"{value}::bigint"}
    return {
        "whole": f"trunc({value})::bigint",
        "nano": f"(({value} - trunc({value})) * {SCALE})::bigint",
    }


def added_up(found: pa.Table, suffix: str, at: Ints, size: int) -> Floats:
    """The fixed-point columns of this suffix, with each row's added at its place."""
    whole, nano = np.zeros((2, size + 1), dtype=np.int64)
    for total, label in ((whole, "whole"), (nano, "nano")):
        if f"{label}{suffix}" in found.column_names:
            # Ids that the graph lacks are at −1, which is the spare last place.
            np.add.at(total, at, found[f"{label}{suffix}"].to_numpy())
    carried, nano = np.divmod(nano, SCALE)
    return np.asarray((whole + carried + nano / SCALE)[:-1])
