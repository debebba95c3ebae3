"""What is added up or counted for a metric, as SQL over an activity's rows."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Floats, Ints
from interference_pipeline.inputs.columns.filters import Choices, Filter
from interference_pipeline.inputs.columns.numbers import SPELLED, Number, number, presence
from interference_pipeline.inputs.columns.profile import ID_NAME, PERSON_NAME, as_text, words
from interference_pipeline.inputs.table import Column, Table

SCALE = 10**9
"""Values are summed in fixed point with nine decimals, so the order of rows cannot matter."""
TINY = 1e-5
"""Below this, nine decimals keep fewer than four digits."""


class Measure(NamedTuple):
    column: str
    kind: Literal["sum", "count", "distinct", "active_days"] = "sum"
    unit: str | None = None
    """The column of those whom a row counts for, if it is not the source's own."""
    where: Choices = ()

    @property
    def names(self) -> list[str | None]:
        return [self.column, self.unit, *(name for name, _ in self.where)]


@dataclass(frozen=True)
class Reading:
    """A measure in one table."""

    unit: Column
    number: Number
    """What a row adds, if it is `chosen`."""
    chosen: Filter
    item: str | None
    """For a measure that counts distinct things: SQL for a row's, given its `day`."""

    @classmethod
    def of(cls, table: Table, measure: Measure, unit: Column, people: set[Column]) -> "Reading":
        """`people` are the columns that are known to hold units."""
        column, item = table.column(measure.column, "metrics"), None
        if measure.kind == "sum":
            value = number(table, column)
        else:
            value = presence(table, column, is_unit=column == unit)
        if measure.kind == "distinct":
            item = f"{column.sql}::varchar" if table.source.ids == "text" else as_text(column)
        elif measure.kind == "active_days":
            item = "day::varchar"
            if column not in people and not _is_named_id(column):
                value = replace(value, value=f"{value.value} * ({_is_not_zero(column)})::int")
        return cls(unit, value, Filter.of(table, measure.where), item)

    @property
    def value(self) -> str:
        if not self.chosen.tests:
            return self.number.value
        return f"case when {self.chosen.sql} then {self.number.value} else 0 end"

    @property
    def tests(self) -> dict[str, str]:
        """SQL for each kind of row that its review counts."""
        value = self.number.value
        kinds = {
            "bad": self.number.bad,
            "blank": self.number.blank,
            "large": f"abs({value}) >= {TINY}",
            "some": f"{value} <> 0",
        }
        chosen = {kind: f"{self.chosen.sql} and {test}" for kind, test in kinds.items()}
        return chosen | self.chosen.counted


def _is_named_id(column: Column) -> bool:
    return any(form.fullmatch(words(column.name)) for form in (PERSON_NAME, ID_NAME))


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
