"""Activity rows reduced to each unit's exact totals in a few windows of days."""

import datetime as dt
import uuid
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from interference_pipeline.arrays import Bools, Floats, Ints
from interference_pipeline.errors import InputError, n_of
from interference_pipeline.inputs.calendar import Calendar
from interference_pipeline.inputs.columns.ids import (
    id_array,
    id_sql,
    positions,
    require_overlap,
    require_sound,
)
from interference_pipeline.inputs.columns.oddities import near_misses
from interference_pipeline.inputs.days import Period, Window, within
from interference_pipeline.inputs.formats.base import Portion
from interference_pipeline.inputs.memory import checksum
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.sql import file_list
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.tables.events import (
    Deduplicated,
    EventKey,
    deduplicated,
    tells_events_apart,
)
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


@dataclass
class Reduction:
    windows: list[Window]
    totals: dict[Measure, list[Floats]]
    """By measure, then by window: each unit's total. A unit with no rows has 0."""
    problems: dict[Measure, str]
    """Those that cannot be used, and why."""
    notes: list[str]
    active: dict[Column, Active]
    """By column of units, the source's own first."""
    deduplicated: Deduplicated | None
    """With `event_id`: the windows' rows, less the repeats."""
    rows_without_id: int = 0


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
        event_id = source.event_id or []
        wanted = [source.unit, source.date, *event_id, *(n for m in measures for n in m.names)]
        guesses_events = source.event_id is None and bool(measures)
        portion = Portion(
            source.date, period or Period(), also=tells_events_apart if guesses_events else None
        )
        self.table = table = reader.open(source, wanted, portion=portion)
        self._source, self._totals, self._left_out = source, totals, sorted(left_out)
        self.unit, date = table.column(source.unit, "unit"), table.column(source.date, "date")
        self._event_id = [table.column(name, "event_id") for name in event_id]
        units = {m: table.column(m.unit or source.unit, "unit") for m in measures}
        ids = {self.unit, *units.values()}
        self.readings = {m: Reading.of(table, m, unit, ids) for m, unit in units.items()}
        self._used = list(
            dict.fromkeys(
                [self.unit, date, *(c for r in self.readings.values() for c in r.columns)]
            )
        )
        doubtful = {
            f"{kind}{at}": test
            for at, reading in enumerate(self.readings.values())
            for kind, test in reading.tests.items()
        }
        self.calendar = calendar = Calendar(table, date, source, totals, doubtful)
        calendar.require_dates()
        self._day = calendar.day
        self.days = {day: rows for day, rows in calendar.arrived.items() if day not in left_out}
        """The rows on each day that has arrived."""

    @property
    def event_key(self) -> EventKey | None:
        """What makes two rows the same event. None if `event_id: []` says that no two are."""
        if self._source.event_id is None:
            return EventKey.of_contents(self.table, self.calendar.column, self._used)
        return EventKey.of_ids(self._event_id) if self._event_id else None

    def days_in(self, windows: list[Window]) -> dict[dt.date, int]:
        """The rows on those of the windows' days that have arrived."""
        return {day: self.days[day] for w in windows for day in w.days if day in self.days}

    def strays(self, windows: list[Window]) -> dict[dt.date, int]:
        """The rows on those of the windows' days that have not arrived. They are left out."""
        days = {day for window in windows for day in window.days} - {*self.days, *self._left_out}
        return {day: self.calendar.days[day] for day in sorted(days & self.calendar.days.keys())}

    def daily(self, measure: Measure, test: str, days: Collection[dt.date]) -> dict[dt.date, int]:
        """The rows on each of the days that meet one of the measure's `Reading.tests`."""
        label = f"{test}{list(self.readings).index(measure)}"
        return {day: self.calendar.counts[day][label] for day in days}

    def reached(self, window: Window) -> list[dt.date]:
        """The window's days from the data's first to its last, less those left out."""
        first, last = min(self.days), max(self.days)
        return [day for day in window.days if first <= day <= last and day not in self._left_out]

    def reduce(self, windows: list[Window], units: pa.Array) -> Reduction:
        """A measure with a value that is not a number is left out, and named in `problems`."""
        notes, problems = self._review(windows)
        reduced = Reduction(windows, {}, problems, notes, {}, self._deduplicated(windows))
        sound = {m: reading for m, reading in self.readings.items() if m not in problems}
        for unit in dict.fromkeys([self.unit, *(reading.unit for reading in sound.values())]):
            own = {m: reading for m, reading in sound.items() if reading.unit == unit}
            try:
                self._reduce_by(unit, own, units, reduced)
            except InputError as error:
                if unit == self.unit:
                    raise
                problems |= dict.fromkeys(own, str(error))
        return reduced

    def by_day(self, window: Window, reduced: Reduction, group: Ints) -> dict[Measure, Floats]:
        """Each sound measure's totals, by day of the window and by the units' groups from 0 on."""
        shape = window.length, int(group.max()) + 1
        totals: dict[Measure, Floats] = {}
        events = self._events(reduced, [window])

        def grid(found: pa.Table, suffix: str) -> Floats:
            days = found["day"].to_numpy() - np.datetime64(window.first)
            cells = days.astype(np.int64) * shape[1] + found["part"].to_numpy()
            return added_up(found, suffix, cells, shape[0] * shape[1]).reshape(shape)

        for unit, active in reduced.active.items():
            own = {m: r for m, r in self.readings.items() if r.unit == unit and m in reduced.totals}
            members, keys = self._members(active, group), ["day", "part"]
            if summed := {m: reading for m, reading in own.items() if not reading.item}:
                values, sums = self._sums([window], summed.values())
                rows = self._rows(unit, values, [window], members)
                query = f"select day, part, count(*) as n{sums} from {rows} group by day, part"
                found = self._totals(events, query, keys)
                totals |= {m: grid(found, f"{at}_0") for at, m in enumerate(summed)}
            for measure in [m for m in own if m not in summed]:
                found = self._distinct(events, own[measure], [window], members, keys)
                totals[measure] = grid(found, "0_0")
        return totals

    def count_rows(
        self, reduced: Reduction, unit: Column, among: Bools, counts: str, key: str
    ) -> pa.Table:
        """The first window's rows that meet the SQL `counts`: `n` for each `place` and `key`.

        `place` is a unit's number, and only the units marked in `among` are counted.
        """
        window = reduced.windows[:1]
        members = self._members(reduced.active[unit], np.where(among, 0, -1).astype(np.int8))
        rows = self._rows(unit, f", {key} as key, {counts} as counts", window, members)
        query = f"select place, key, count(*) as n from {rows} and counts group by place, key"
        return self._totals(self._events(reduced, window), query, ["place", "key"])

    def _deduplicated(self, windows: list[Window]) -> Deduplicated | None:
        if not (self._event_id and (key := self.event_key)):
            return None
        rows = self._files(windows).filtered(self._within(windows, f"({self._day})"))
        return deduplicated(rows, key, self._day, self.calendar.column, self._used)

    def _events(self, reduced: Reduction, windows: list[Window]) -> Table:
        """The rows that count in the windows, and maybe others."""
        return reduced.deduplicated.table if reduced.deduplicated else self._files(windows)

    def _reduce_by(
        self,
        unit: Column,
        readings: dict[Measure, Reading],
        units: pa.Array,
        into: Reduction,
    ) -> None:
        """The measures that count for this column's units."""
        windows = into.windows
        events = self._events(into, windows)
        summed = {m: reading for m, reading in readings.items() if not reading.item}
        values, sums = self._sums(windows, summed.values())
        found = self._totals(
            events,
            f"select {id_sql(self.table, unit)} as id, count(*) as n{sums} "
            f"from (select {unit.sql}, {self._day} as day{values} from input) "
            f"where {self._within(windows, 'day')} group by {unit.sql}",
            ["id"],
        )
        found = self._named(found, unit, into)
        into.active[unit] = active = self._active(id_array(found["id"]), unit, units)

        def by_window(found: pa.Table, at: int, places: Ints) -> list[Floats]:
            return [added_up(found, f"{at}_{w}", places, len(units)) for w in range(len(windows))]

        into.totals.update({m: by_window(found, at, active.places) for at, m in enumerate(summed)})
        if counted := [m for m in readings if m not in summed]:
            members = self._members(active, np.zeros(len(units), np.int8))
            for measure in counted:
                found = self._distinct(events, readings[measure], windows, members, ["place"])
                into.totals[measure] = by_window(found, 0, found["place"].to_numpy())

    def _named(self, found: pa.Table, unit: Column, into: Reduction) -> pa.Table:
        """Without the totals of rows that have no id."""
        if not (nameless := pc.sum(found["n"].filter(found["id"].is_null())).as_py()):
            return found
        if unit != self.unit:
            into.notes.append(
                f"{n_of(nameless, 'row')} with no {unit.name!r} count for nobody there."
            )
        else:
            into.rows_without_id = nameless
            into.notes.append(f"Dropped {n_of(nameless, 'row')} with an empty id.")
            if nameless > MOST_NAMELESS * pc.sum(found["n"]).as_py():
                self.table.doubts.append(
                    f"left out {n_of(nameless, 'row')} with no {unit.name!r}, over "
                    f"{MOST_NAMELESS:.0%} of all. Check that they are nobody's."
                )
        return found.filter(found["id"].is_valid())

    def _active(self, ids: pa.Array, unit: Column, units: pa.Array) -> Active:
        require_sound(self.table, [unit], ids)
        active = Active(ids, positions(ids, units, as_typed=self._source.ids == "text"), units)
        if len(ids):
            setting = "activity.unit" if unit == self.unit else "unit"
            require_overlap(self.table.name, ids, units, active.places, setting)
        self.table.doubts += near_misses(active.strangers, units)
        return active

    def _files(self, windows: list[Window]) -> Table:
        return self.calendar.narrowed(self.table, [day for w in windows for day in w.days])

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
        self, events: Table, reading: Reading, windows: list[Window], members: str, keys: list[str]
    ) -> pa.Table:
        """By the keys and by window, how many pairs of a unit and an item the rows have."""
        values, sums = self._sums(windows, [reading])
        rows = self._rows(reading.unit, f"{values}, {reading.item} as item", windows, members)
        query = (
            f"select {', '.join(keys)}, concat(place, ' ', item) as pair{sums} from {rows} "
            "group by all"
        )
        return self._totals(events, query, keys, "pair")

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
        return within(windows, [*self._left_out, *self.strays(windows)], day)

    def _review(self, windows: list[Window]) -> tuple[list[str], dict[Measure, str]]:
        """How the file was read, and what is wrong with its columns within these windows."""
        days = self.days_in(windows)

        def total(key: str) -> int:
            return sum(self.calendar.counts[day][key] for day in days)

        rows, problems = sum(own["n"] for own in self.calendar.counts.values()), {}
        notes = [
            f"{self.table.summary(rows, [*dict.fromkeys([*self._used, *self._event_id])])} Days "
            f"are in {self._source.timezone}; rows dropped: outside the windows "
            f"{rows - total('n'):,}."
        ]
        for at, (measure, reading) in enumerate(self.readings.items()):
            name, number, chosen = measure.column, reading.number, reading.chosen
            among = f"{chosen.sql} and {self._within(windows, f'({self._day})')}"
            if reading.sums_ids:
                problems[measure] = (
                    f"{self.table.name}: column {name!r} holds ids, and their sum means nothing. "
                    f"Count them: write `aggregate: count` or, for a denominator, `per: {{column: "
                    f"{name}, aggregate: count}}`. `distinct` counts each id once. If it holds "
                    "amounts after all, rename it."
                )
            elif bad := total(f"bad{at}"):
                problems[measure] = number.complaint(self._files(windows), bad, among)
            elif total(f"some{at}") and not total(f"large{at}"):
                problems[measure] = (
                    f"{self.table.name}: every value of {name!r} is under {TINY}, and sums keep "
                    "nine decimals. Multiply the column by a power of ten."
                )
            if blank := total(f"blank{at}"):
                place = self._files(windows).first(f"{number.blank} and {among}", number.column)[0]
                blanks = f"{n_of(blank, 'blank')} in {name!r}"
                done = f"Left out {blanks}" if measure.measured else f"Counted {blanks} as 0"
                notes.append(f"{done}; the first is at {place}.")
            doubts = chosen.doubts({label: total(f"{label}{at}") for label in chosen.counted})
            self.table.doubts += [f"on the days that are used, {doubt}" for doubt in doubts]
        return list(dict.fromkeys(notes)), problems
