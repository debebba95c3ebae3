"""Activity rows reduced to each unit's exact totals in a few windows of days."""

import datetime as dt
import uuid
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from interference_pipeline.arrays import Floats, Ints
from interference_pipeline.errors import InputError, count
from interference_pipeline.inputs.calendar import Calendar
from interference_pipeline.inputs.columns.dates import day_sql, not_dates
from interference_pipeline.inputs.columns.ids import (
    id_array,
    id_sql,
    positions,
    require_overlap,
    require_sound,
)
from interference_pipeline.inputs.columns.oddities import near_misses
from interference_pipeline.inputs.days import Period, Window
from interference_pipeline.inputs.formats.base import Portion
from interference_pipeline.inputs.memory import checksum
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.sql import file_list
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.tables.measures import (
    TINY,
    Measure,
    Reading,
    added_up,
    fixed_point,
)
from interference_pipeline.inputs.totals import Totals
from interference_pipeline.spec import ActivitySource

MOST_NAMELESS = 0.1


@dataclass(frozen=True)
class Active:
    """The ids that one column has in the windows, as the activity spells them."""

    ids: pa.Array
    places: Ints
    """Theirs among the units, or −1."""
    units: pa.Array

    @property
    def known(self) -> int:
        return int((self.places >= 0).sum())

    @property
    def strangers(self) -> pa.Array:
        return self.ids.filter(self.places < 0)

    def members(self, group: Ints) -> pa.Table:
        """Each id that means a unit with a group, with the unit's `place` and its `part`.

        Inactive units are listed too, so that the list does not change with each day's activity.
        """
        known = np.append(group, -1)[self.places] >= 0
        ids, places = self.ids.filter(known), self.places[known]
        odd = pc.not_equal(ids, self.units.take(places))
        aliases = pa.table({"id": ids, "place": places.astype(np.int64)}).filter(odd)
        aliases = aliases.group_by(["id", "place"]).aggregate([]).sort_by("id")
        own = np.flatnonzero(group >= 0)
        listed = pa.concat_tables([pa.table({"id": self.units.take(own), "place": own}), aliases])
        return listed.append_column("part", pa.array(group[listed["place"].to_numpy()]))


@dataclass(frozen=True)
class Reduction:
    totals: dict[Measure, list[Floats]]
    """By measure, then by window: each unit's total. A unit with no rows has 0."""
    problems: dict[Measure, str]
    """Those that cannot be used, and why."""
    notes: list[str]
    active: dict[Column, Active]
    """By column of units, the source's own first."""


class Activity:
    """Opening it makes one pass, to learn its days and count each day's faults."""

    def __init__(
        self,
        reader: Reader,
        source: ActivitySource,
        measures: Collection[Measure],
        totals: Totals,
        left_out: Collection[dt.date] = (),
        period: Period | None = None,
    ) -> None:
        """Days outside the `period` may be missing from it."""
        wanted = [source.unit, source.date, *(name for m in measures for name in m.names)]
        portion = Portion(source.date, period or Period())
        self.table = table = reader.open(source, wanted, portion=portion)
        self._source, self._totals, self._left_out = source, totals, sorted(left_out)
        self._unit = table.column(source.unit, "unit")
        self._date = table.column(source.date, "date")
        units = {m: table.column(m.unit or source.unit, "unit") for m in measures}
        people = {self._unit, *units.values()}
        self._readings = {m: Reading.of(table, m, unit, people) for m, unit in units.items()}
        self._day = day_sql(table, self._date, source)
        doubtful = {
            f"{kind}{at}": test
            for at, reading in enumerate(self._readings.values())
            for kind, test in reading.tests.items()
        }
        self._calendar = calendar = Calendar(table, self._day, totals, doubtful)
        if calendar.undated:
            raise not_dates(table, self._date, self._day, calendar.undated)
        self.days = {day: rows for day, rows in calendar.days.items() if day not in left_out}
        """The rows on each day that has any."""

    def reached(self, window: Window) -> list[dt.date]:
        """The window's days from the data's first to its last, less those left out."""
        first, last = min(self.days), max(self.days)
        return [day for day in window.days if first <= day <= last and day not in self._left_out]

    def reduce(self, windows: list[Window], units: pa.Array) -> Reduction:
        """A measure with a value that is not a number is left out, and named in `problems`."""
        notes, problems = self._review(windows)
        reduced = Reduction({}, problems, notes, {})
        sound = {m: reading for m, reading in self._readings.items() if m not in problems}
        for unit in dict.fromkeys([self._unit, *(reading.unit for reading in sound.values())]):
            own = {m: reading for m, reading in sound.items() if reading.unit == unit}
            try:
                self._reduce_by(unit, own, windows, units, reduced)
            except InputError as error:
                if unit == self._unit:
                    raise
                problems |= dict.fromkeys(own, str(error))
        return reduced

    def by_day(self, window: Window, reduced: Reduction, group: Ints) -> dict[Measure, Floats]:
        """Each sound measure's totals, by day of the window and by the units' groups from 0 on."""
        shape = window.length, int(group.max()) + 1
        totals: dict[Measure, Floats] = {}

        def grid(found: pa.Table, suffix: str) -> Floats:
            days = found["day"].to_numpy() - np.datetime64(window.first)
            cells = days.astype(np.int64) * shape[1] + found["part"].to_numpy()
            return added_up(found, suffix, cells, shape[0] * shape[1]).reshape(shape)

        for unit, active in reduced.active.items():
            own = {
                m: r for m, r in self._readings.items() if r.unit == unit and m in reduced.totals
            }
            members, keys = self._members(active, group), ["day", "part"]
            if summed := {m: reading for m, reading in own.items() if not reading.item}:
                values, sums = self._sums([window], summed.values())
                rows = self._rows(unit, values, [window], members)
                query = f"select day, part, count(*) as n{sums} from {rows} group by day, part"
                found = self._totals(self._files([window]), query, keys)
                totals |= {m: grid(found, f"{at}_0") for at, m in enumerate(summed)}
            for measure in [m for m in own if m not in summed]:
                totals[measure] = grid(self._distinct(own[measure], [window], members, keys), "0_0")
        return totals

    def _reduce_by(
        self,
        unit: Column,
        readings: dict[Measure, Reading],
        windows: list[Window],
        units: pa.Array,
        into: Reduction,
    ) -> None:
        """The measures that count for this column's units."""
        summed = {m: reading for m, reading in readings.items() if not reading.item}
        values, sums = self._sums(windows, summed.values())
        found = self._totals(
            self._files(windows),
            f"select {id_sql(self.table, unit)} as id, count(*) as n{sums} "
            f"from (select {unit.sql}, {self._day} as day{values} from input) "
            f"where {self._within(windows, 'day')} group by {unit.sql}",
            ["id"],
        )
        found = self._named(found, unit, into.notes)
        into.active[unit] = active = self._active(id_array(found["id"]), unit, units)

        def by_window(found: pa.Table, at: int, places: Ints) -> list[Floats]:
            return [added_up(found, f"{at}_{w}", places, len(units)) for w in range(len(windows))]

        into.totals.update({m: by_window(found, at, active.places) for at, m in enumerate(summed)})
        if counted := [m for m in readings if m not in summed]:
            members = self._members(active, np.zeros(len(units), np.int8))
            for measure in counted:
                found = self._distinct(readings[measure], windows, members, ["place"])
                into.totals[measure] = by_window(found, 0, found["place"].to_numpy())

    def _named(self, found: pa.Table, unit: Column, notes: list[str]) -> pa.Table:
        """Without the totals of rows that have no id."""
        if not (nameless := pc.sum(found["n"].filter(found["id"].is_null())).as_py()):
            return found
        if unit != self._unit:
            notes.append(f"{count(nameless, 'row')} with no {unit.name!r} count for nobody there.")
        else:
            notes.append(f"Dropped {count(nameless, 'row')} with an empty id.")
            if nameless > MOST_NAMELESS * pc.sum(found["n"]).as_py():
                self.table.doubts.append(
                    f"left out {count(nameless, 'row')} with no {unit.name!r}, over "
                    f"{MOST_NAMELESS:.0%} of all. Check that they are nobody's."
                )
        return found.filter(found["id"].is_valid())

    def _active(self, ids: pa.Array, unit: Column, units: pa.Array) -> Active:
        require_sound(self.table, [unit], ids)
        active = Active(ids, positions(ids, units, as_typed=self._source.ids == "text"), units)
        if len(ids):
            setting = "activity.unit" if unit == self._unit else "unit"
            require_overlap(self.table.name, ids, units, active.places, setting)
        self.table.doubts += near_misses(active.strangers, units)
        return active

    def _files(self, windows: list[Window]) -> Table:
        return self._calendar.narrowed(self.table, [day for w in windows for day in w.days])

    def _members(self, active: Active, group: Ints) -> str:
        """As SQL. The file is named by its content, so that the memory knows the query again."""
        pq.write_table(active.members(group), file := self.table.scratch / uuid.uuid4().hex)
        file = file.replace(file.with_name(checksum(file)))
        return f"read_parquet({file_list([file])}, hive_partitioning = false)"

    def _rows(self, unit: Column, values: str, windows: list[Window], members: str) -> str:
        return (
            f"(select {id_sql(self.table, unit)} as id, {self._day} as day{values} from input) "
            f"join {members} using (id) where {self._within(windows, 'day')}"
        )

    def _distinct(
        self, reading: Reading, windows: list[Window], members: str, keys: list[str]
    ) -> pa.Table:
        """By the keys and by window, how many pairs of a unit and an item the rows have."""
        values, sums = self._sums(windows, [reading])
        rows = self._rows(reading.unit, f"{values}, {reading.item} as item", windows, members)
        query = (
            f"select {', '.join(keys)}, concat(place, ' ', item) as pair{sums} from {rows} "
            "group by all"
        )
        return self._totals(self._files(windows), query, keys, "pair")

    def _sums(self, windows: list[Window], readings: Collection[Reading]) -> tuple[str, str]:
        """SQL for their values, and for the sums of those in each window."""
        values = "".join(f", {reading.value} as v{at}" for at, reading in enumerate(readings))
        sums = "".join(
            f", coalesce(sum(case when {self._within([window], 'day')} then {part} else 0 end), 0)"
            f"::bigint as {label}{at}_{w}"
            for at, reading in enumerate(readings)
            for label, part in fixed_point(f"v{at}", reading.number.whole).items()
            for w, window in enumerate(windows)
        )
        return values, sums

    def _within(self, windows: list[Window], day: str) -> str:
        spans = " or ".join(window.holds(day) for window in windows)
        gaps = ", ".join(f"date '{gap}'" for gap in self._left_out)
        return f"(({spans}) and {day} not in ({gaps}))" if gaps else f"({spans})"

    def _review(self, windows: list[Window]) -> tuple[list[str], dict[Measure, str]]:
        """How the file was read, and what is wrong with its columns within these windows."""
        days = self.days.keys() & {day for window in windows for day in window.days}

        def total(key: str) -> int:
            return sum(self._calendar.counts[day][key] for day in days)

        used = [self._unit, self._date]
        used += [
            c for r in self._readings.values() for c in (r.number.column, r.unit, *r.chosen.columns)
        ]
        rows, problems = sum(self._calendar.days.values()), {}
        notes = [
            f"{self.table.summary(rows, [*dict.fromkeys(used)])} Days are in "
            f"{self._source.timezone}; rows dropped: outside the windows {rows - total('n'):,}."
        ]
        for at, (measure, reading) in enumerate(self._readings.items()):
            name, number, chosen = measure.column, reading.number, reading.chosen
            among = f"{chosen.sql} and {self._within(windows, f'({self._day})')}"
            if bad := total(f"bad{at}"):
                problems[measure] = number.complaint(self._files(windows), bad, among)
            elif total(f"some{at}") and not total(f"large{at}"):
                problems[measure] = (
                    f"{self.table.name}: every value of {name!r} is under {TINY}, and sums keep "
                    "nine decimals. Multiply the column by a power of ten."
                )
            if blank := total(f"blank{at}"):
                place = self._files(windows).first(f"{number.blank} and {among}", number.column)[0]
                notes.append(
                    f"Counted {count(blank, 'blank')} in {name!r} as 0; the first is at {place}."
                )
            doubts = chosen.doubts({label: total(f"{label}{at}") for label in chosen.counted})
            self.table.doubts += [f"on the days that are used, {doubt}" for doubt in doubts]
        return list(dict.fromkeys(notes)), problems
