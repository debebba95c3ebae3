"""Activity rows reduced to each unit's exact totals in a few windows of days."""

import datetime as dt
import re
import uuid
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from interference_pipeline.arrays import Floats, Ints
from interference_pipeline.errors import InputError, count
from interference_pipeline.inputs.columns.dates import day_sql
from interference_pipeline.inputs.columns.ids import (
    id_array,
    id_sql,
    positions,
    require_overlap,
    require_sound,
)
from interference_pipeline.inputs.columns.numbers import Number, number, presence
from interference_pipeline.inputs.columns.oddities import near_misses
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.sql import file_list
from interference_pipeline.inputs.table import Totals
from interference_pipeline.spec import ActivitySource

SCALE = 10**9
"""Values are summed in fixed point with nine decimals, so the order of rows cannot matter."""
MOST_NAMELESS = 0.1
TINY = 1e-5
"""Below this, nine decimals keep fewer than four digits."""


class Window(NamedTuple):
    """Both days are included."""

    first: dt.date
    last: dt.date

    @classmethod
    def ending(cls, last: dt.date, days: int) -> "Window":
        return cls(last - dt.timedelta(days - 1), last)

    def before(self, days: int) -> "Window":
        return Window.ending(self.first - dt.timedelta(1), days)

    @property
    def days(self) -> list[dt.date]:
        return [self.first + dt.timedelta(at) for at in range((self.last - self.first).days + 1)]


@dataclass(frozen=True)
class Reduction:
    totals: dict[str, list[Floats]]
    """By column, then by window: each unit's sum. A unit with no rows has 0."""
    problems: dict[str, str]
    """The columns that cannot be used, and why."""
    strangers: list[str]
    """The first of the active ids that the graph does not have."""
    notes: list[str]
    ids: pa.Array
    """The active ones, as the activity spells them."""
    places: Ints
    """Theirs among the units, or −1."""

    @property
    def known_ids(self) -> int:
        return int((self.places >= 0).sum())


def count_of(column: str) -> str:
    """The name under which a counted column's totals are kept."""
    return f"count({column})"


class Activity:
    """Opening it makes one pass, to learn its days and count each day's faults."""

    def __init__(
        self,
        reader: Reader,
        source: ActivitySource,
        columns: Collection[str],
        totals: Totals,
        left_out: Collection[dt.date],
        counted: Collection[str] = (),
    ) -> None:
        """`columns` are summed. Of those `counted`, the rows that have a value are."""
        self.table = table = reader.open(source, [source.unit, source.date, *columns, *counted])
        self._source, self._totals, self._left_out = source, totals, sorted(left_out)
        self._unit = table.column(source.unit, "unit")
        self._date = table.column(source.date, "date")
        self._numbers = {name: number(table, table.column(name, "metrics")) for name in columns}
        for name in counted:
            column = table.column(name, "metrics")
            self._numbers[count_of(name)] = presence(table, column, is_unit=column == self._unit)
        self._day = day_sql(table, self._date, source)
        self._by_day = self._count_by_day()
        self._require_dates()
        self.days: dict[dt.date, int] = {
            row["day"]: row["n"] for row in self._by_day if row["day"] not in left_out
        }
        """The rows on each day that has any."""

    def reached(self, window: Window) -> list[dt.date]:
        """The window's days from the data's first to its last, less those left out."""
        first, last = min(self.days), max(self.days)
        return [day for day in window.days if first <= day <= last and day not in self._left_out]

    def reduce(self, windows: list[Window], units: pa.Array) -> Reduction:
        """A column with a value that is not a number is left out, and named in `problems`."""
        notes, problems = self._review(windows)
        usable = {name: n for name, n in self._numbers.items() if name not in problems}
        found = self._sum_by_id(windows, list(usable.values()))
        if nameless := pc.sum(found["n"].filter(found["id"].is_null())).as_py():
            notes.append(f"Dropped {count(nameless, 'row')} with an empty id.")
            if nameless > MOST_NAMELESS * pc.sum(found["n"]).as_py():
                self.table.doubts.append(
                    f"left out {count(nameless, 'row')} with no {self._unit.name!r}, over "
                    f"{MOST_NAMELESS:.0%} of all. Check that they are nobody's."
                )
            found = found.filter(found["id"].is_valid())
        ids = id_array(found["id"])
        require_sound(self.table, [self._unit], ids)
        at = positions(ids, units, as_typed=self._source.ids == "text")
        strangers = ids.filter(at < 0)
        if len(ids):
            require_overlap(self.table.name, ids, units, at, "activity.unit")
        self.table.doubts += near_misses(strangers, units)
        totals = {
            name: [
                _unit_totals(found, f"{column}_{w}", at, len(units)) for w in range(len(windows))
            ]
            for column, name in enumerate(usable)
        }
        return Reduction(
            totals, problems, sorted(strangers.sort()[:10].to_pylist()), notes, ids, at
        )

    def by_day(self, window: Window, reduced: Reduction, group: Ints) -> dict[str, Floats]:
        """Each sound column's totals, by day of the window and by the units' groups from 0 on."""
        own = np.append(group, -1)[reduced.places]
        members = pa.table({"id": reduced.ids, "part": own}).filter(own >= 0)
        pq.write_table(members, file := self.table.scratch / f"{uuid.uuid4().hex}.parquet")
        values, sums = self._sums([window], [self._numbers[name] for name in reduced.totals])
        query = (
            f"select day, part, count(*) as n{sums} from (select {id_sql(self.table, self._unit)} "
            f"as id, {self._day} as day{values} from input) join read_parquet({file_list([file])}, "
            f"hive_partitioning = false) using (id) where {self._within([window], 'day')} "
            "group by day, part"
        )
        found = self._totals(self.table, query, ["day", "part"])
        shape = len(window.days), int(group.max()) + 1
        days = found["day"].to_numpy() - np.datetime64(window.first)
        cells = days.astype(np.int64) * shape[1] + found["part"].to_numpy()
        return {
            name: _unit_totals(found, f"{at}_0", cells, shape[0] * shape[1]).reshape(shape)
            for at, name in enumerate(reduced.totals)
        }

    def _count_by_day(self) -> list[dict[str, Any]]:
        """Each day's rows, and how many are of each doubtful kind. No day stands for no date."""
        kinds = {"n": "true"}
        for at, column in enumerate(self._numbers.values()):
            kinds |= {
                f"bad{at}": column.bad,
                f"blank{at}": column.blank,
                f"large{at}": f"abs({column.value}) >= {TINY}",
                f"some{at}": f"{column.value} <> 0",
            }
        counts = ", ".join(f"count_if({test})::bigint as {kind}" for kind, test in kinds.items())
        query = f"select {self._day} as day, {counts} from input group by all"
        sane = "case when year(day) between 1900 and 2999 then day end"
        found = self._totals(
            self.table, f"select * replace ({sane} as day) from ({query})", ["day"]
        )
        return list(found.to_pylist())

    def _sums(self, windows: list[Window], columns: list[Number]) -> tuple[str, str]:
        """SQL for the columns' values, and for the sums of those in each window."""
        values = "".join(f", {column.value} as v{at}" for at, column in enumerate(columns))
        sums = "".join(
            f", coalesce(sum(case when {self._within([window], 'day')} then {part} else 0 end), 0)"
            f"::bigint as {label}{at}_{w}"
            for at, column in enumerate(columns)
            for label, part in _fixed_point(f"v{at}", column.whole).items()
            for w, window in enumerate(windows)
        )
        return values, sums

    def _sum_by_id(self, windows: list[Window], columns: list[Number]) -> pa.Table:
        values, sums = self._sums(windows, columns)
        unit = self._unit.sql
        query = (
            f"select {id_sql(self.table, self._unit)} as id, count(*) as n{sums} "
            f"from (select {unit}, {self._day} as day{values} from input) "
            f"where {self._within(windows, 'day')} group by {unit}"
        )
        return self._totals(self.table, query, ["id"])

    def _within(self, windows: list[Window], day: str) -> str:
        spans = " or ".join(f"{day} between date '{w.first}' and date '{w.last}'" for w in windows)
        gaps = ", ".join(f"date '{gap}'" for gap in self._left_out)
        return f"(({spans}) and {day} not in ({gaps}))" if gaps else f"({spans})"

    def _require_dates(self) -> None:
        if rows := sum(row["n"] for row in self._by_day if row["day"] is None):
            place, value = self.table.first(
                f"not coalesce(year({self._day}) between 1900 and 2999, false)", self._date
            )
            order = ", or set `date_order`" if re.match(r"\d\d?[-/.]\d\d?[-/.]", value) else ""
            raise InputError(
                f"{place}: {value!r} in column {self._date.name!r} is not a date "
                f"({count(rows, 'such row')} in all). Write dates as 2026-03-02{order}."
            )

    def _review(self, windows: list[Window]) -> tuple[list[str], dict[str, str]]:
        """How the file was read, and what is wrong with its columns within these windows."""
        days = self.days.keys() & {day for window in windows for day in window.days}
        within = self._within(windows, f"({self._day})")

        def total(key: str) -> int:
            return sum(row[key] or 0 for row in self._by_day if row["day"] in days)

        used = [
            *dict.fromkeys([self._unit, self._date, *(n.column for n in self._numbers.values())])
        ]
        rows, problems = sum(row["n"] for row in self._by_day), {}
        notes = [
            f"{self.table.summary(rows, used)} Days are in {self._source.timezone}; rows dropped: "
            f"outside the windows {rows - total('n'):,}."
        ]
        for at, (name, column) in enumerate(self._numbers.items()):
            if bad := total(f"bad{at}"):
                problems[name] = column.complaint(self.table, bad, within)
            elif total(f"some{at}") and not total(f"large{at}"):
                problems[name] = (
                    f"{self.table.name}: every value of {name!r} is under {TINY}, and sums keep "
                    "nine decimals. Multiply the column by a power of ten."
                )
            if blank := total(f"blank{at}"):
                place = self.table.first(f"{column.blank} and {within}", column.column)[0]
                notes.append(
                    f"Counted {count(blank, 'blank')} in {name!r} as 0; the first is at {place}."
                )
        return notes, problems


def _fixed_point(value: str, whole: bool) -> dict[str, str]:
    """As two 64-bit integers, which add up much faster than a wide DECIMAL does."""
    if whole:
        return {"whole": f"{value}::bigint"}
    return {
        "whole": f"trunc({value})::bigint",
        "nano": f"(({value} - trunc({value})) * {SCALE})::bigint",
    }


def _unit_totals(found: pa.Table, suffix: str, at: Ints, units: int) -> Floats:
    whole, nano = np.zeros((2, units + 1), dtype=np.int64)
    for total, label in ((whole, "whole"), (nano, "nano")):
        if f"{label}{suffix}" in found.column_names:
            # Ids that the graph lacks are at −1, which is the spare last place.
            np.add.at(total, at, found[f"{label}{suffix}"].to_numpy())
    carried, nano = np.divmod(nano, SCALE)
    return np.asarray((whole + carried + nano / SCALE)[:-1])
