"""Activity rows reduced to each unit's exact totals in a few windows of days."""

import datetime as dt
import uuid
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from interference_pipeline.arrays import Bools, Floats, Ints
from interference_pipeline.checks.logging_faults import FaultyRows
from interference_pipeline.errors import InputError, n_of
from interference_pipeline.inputs.days import Window, WindowRequest
from interference_pipeline.inputs.interpret.measures import (
    MIN_MAGNITUDE,
    Deduplicated,
    EventKey,
    Measure,
    MeasureSql,
    deduplicate,
    fixed_point_sql,
    sum_fixed_point,
    tells_events_apart,
)
from interference_pipeline.inputs.open.request import ScanFilter
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.sql import parquet_sql
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.totals import Totals
from interference_pipeline.inputs.type import id_checks
from interference_pipeline.inputs.type.dates import Calendar
from interference_pipeline.inputs.type.ids import id_array, id_sql, positions
from interference_pipeline.record import file_checksum
from interference_pipeline.spec import ActivitySource

MAX_SHARE_WITHOUT_ID = 0.1


@dataclass(frozen=True)
class ActiveIds:
    """The ids that one column has in the windows, as the activity spells them."""

    ids: pa.Array
    places: Ints
    """Each id's index among the units, or −1."""
    units: pa.Array

    @property
    def known(self) -> int:
        """The number of ids that are units."""
        return int((self.places >= 0).sum())

    @property
    def unknown_ids(self) -> pa.Array:
        """The ids that are not units."""
        return self.ids.filter(self.places < 0)


@dataclass
class ActivityTotals:
    """What `Activity.reduce` finds in some windows of days."""

    windows: list[Window]
    totals: dict[Measure, list[Floats]]
    """By measure, then by window: each unit's total. A unit with no rows has 0."""
    problems: dict[Measure, str]
    """The measures that cannot be used, and why."""
    notes: list[str]
    active: dict[Column, ActiveIds]
    """By column of units, starting with the source's own."""
    deduplicated: Deduplicated | None = None
    """With `event_id`: the windows' rows, less the repeats."""
    rows_without_id: int = 0


class Activity:
    """An opened activity table. Opening it takes one pass, to learn its days and count faults.

    `days` has the number of rows on each day that has arrived and is not `left_out`. Days other
    than the `wanted_days` may be missing, since a database does not fetch them.
    """

    def __init__(
        self,
        reader: Reader,
        source: ActivitySource,
        measures: Collection[Measure],
        totals: Totals,
        left_out: Collection[dt.date] = (),
        wanted_days: WindowRequest | None = None,
    ) -> None:
        event_id = source.event_id or []
        names = [source.unit, source.date, *event_id, *(n for m in measures for n in m.names)]
        also = tells_events_apart if source.event_id is None and measures else None
        scan_filter = ScanFilter(source.date, wanted_days or WindowRequest(), also=also)
        self.table = table = reader.open(source, names, scan_filter=scan_filter)
        self._source, self._totals = source, totals
        self.unit, date = table.column(source.unit, "unit"), table.column(source.date, "date")
        self._event_id = [table.column(name, "event_id") for name in event_id]
        units = {m: table.column(m.unit or source.unit, "unit") for m in measures}
        ids = {self.unit, *units.values()}
        self.measures = {m: MeasureSql(table, m, unit, ids) for m, unit in units.items()}
        sqls = list(self.measures.values())
        self._columns = [*dict.fromkeys([self.unit, date, *(c for m in sqls for c in m.columns)])]
        tests = {f"{key}{at}": test for at, m in enumerate(sqls) for key, test in m.tests.items()}
        self.calendar = Calendar(table, date, source, totals, left_out, tests)
        self.calendar.require_dates()
        self._day, self.days = self.calendar.day, self.calendar.arrived

    @property
    def event_key(self) -> EventKey | None:
        """What makes two rows the same event. None if `event_id: []` says that no two are."""
        if self._source.event_id is None:
            return EventKey.of_contents(self.table, self.calendar.column, self._columns)
        return EventKey.of_ids(self._event_id) if self._event_id else None

    def days_in(self, windows: list[Window]) -> dict[dt.date, int]:
        """Count the rows on each of the windows' days that has arrived."""
        return {day: self.days[day] for w in windows for day in w.days if day in self.days}

    def stray_rows(self, windows: list[Window]) -> dict[dt.date, int]:
        """Count the rows on the windows' days that have not arrived. They are left out."""
        days = {day for w in windows for day in w.days} - {*self.days, *self.calendar.left_out}
        return {day: self.calendar.days[day] for day in sorted(days & self.calendar.days.keys())}

    def daily_counts(
        self, measure: Measure, test: str, days: Collection[dt.date]
    ) -> dict[dt.date, int]:
        """Count the rows on each of the days that meet one of the measure's `MeasureSql.tests`."""
        label = f"{test}{list(self.measures).index(measure)}"
        return {day: self.calendar.counts[day][label] for day in days}

    def days_covered(self, window: Window) -> list[dt.date]:
        """List the window's days from the data's first to its last, less those left out."""
        first, last = min(self.days), max(self.days)
        return [d for d in window.days if first <= d <= last and d not in self.calendar.left_out]

    def reduce(self, windows: list[Window], units: pa.Array) -> ActivityTotals:
        """Total each measure by window and unit. One that cannot be used goes in `problems`."""
        notes, problems = self._review(windows)
        result = ActivityTotals(windows, {}, problems, notes, {})
        if self._event_id:
            rows = self.calendar.rows_in(windows, self.stray_rows(windows))
            key = EventKey.of_ids(self._event_id)
            result.deduplicated = deduplicate(rows, key, self.calendar, self._columns)
        columns = [sql.unit for measure, sql in self.measures.items() if measure not in problems]
        for unit in dict.fromkeys([self.unit, *columns]):
            try:
                self._reduce_by(unit, units, result)
            except InputError as error:
                if unit == self.unit:
                    raise
                problems |= dict.fromkeys(chain(*self._usable_measures(unit, result)), str(error))
        return result

    def by_day(self, window: Window, result: ActivityTotals, group: Ints) -> dict[Measure, Floats]:
        """Total each usable measure by day of the window and by `group`, which is −1 for none."""
        shape = window.length, int(group.max()) + 1
        totals: dict[Measure, Floats] = {}
        events = self._events(result, [window])

        def grid(cell_sums: pa.Table, suffix: str) -> Floats:
            days = cell_sums["day"].to_numpy() - np.datetime64(window.first)
            cells = days.astype(np.int64) * shape[1] + cell_sums["part"].to_numpy()
            return sum_fixed_point(cell_sums, suffix, cells, shape[0] * shape[1]).reshape(shape)

        for unit, active in result.active.items():
            sum_measures, distinct_measures = self._usable_measures(unit, result)
            members, keys = self._members_sql(active, group), ["day", "part"]
            if sum_measures:
                values, sums_sql = self._sums_sql([window], sum_measures)
                rows = self._rows_sql(unit, values, [window], members)
                query = f"select day, part, count(*) as n{sums_sql} from {rows} group by day, part"
                cell_sums = self._totals(events, query, keys)
                totals |= {m: grid(cell_sums, f"{at}_0") for at, m in enumerate(sum_measures)}
            for measure in distinct_measures:
                cell_sums = self._count_distinct(events, measure, [window], members, keys)
                totals[measure] = grid(cell_sums, "0_0")
        return totals

    def count_rows(
        self, result: ActivityTotals, unit: Column, among: Bools, counts: str, key: str
    ) -> pa.Table:
        """Count the first window's rows that meet the SQL `counts`: `n` by `place` and `key`.

        `place` is a unit's number, and only the units marked in `among` are counted.
        """
        window = result.windows[:1]
        members = self._members_sql(result.active[unit], np.where(among, 0, -1).astype(np.int8))
        rows = self._rows_sql(unit, f", {key} as key, {counts} as counts", window, members)
        query = f"select place, key, count(*) as n from {rows} and counts group by place, key"
        return self._totals(self._events(result, window), query, ["place", "key"])

    def _usable_measures(self, unit: Column, result: ActivityTotals) -> tuple[list[Measure], ...]:
        """Return a unit column's usable measures: those that sum, and those that count distinct."""
        items = {m: sql.item for m, sql in self.measures.items() if sql.unit == unit}
        measures = [measure for measure in items if measure not in result.problems]
        return [m for m in measures if not items[m]], [m for m in measures if items[m]]

    def _events(self, result: ActivityTotals, windows: list[Window]) -> Table:
        """A table that has the rows that count in the windows, and maybe others."""
        return result.deduplicated.table if result.deduplicated else self.calendar.files_in(windows)

    def _reduce_by(self, unit: Column, units: pa.Array, result: ActivityTotals) -> None:
        """Add the totals of the usable measures that count for this column's units."""
        windows, events = result.windows, self._events(result, result.windows)
        sum_measures, distinct_measures = self._usable_measures(unit, result)
        values, sums = self._sums_sql(windows, sum_measures)
        query = (
            f"select {id_sql(self.table, unit)} as id, count(*) as n{sums} "
            f"from (select {unit.sql}, {self._day} as day{values} from input) "
            f"where {self._within(windows, 'day')} group by {unit.sql}"
        )
        totals = self._drop_blank_ids(self._totals(events, query, ["id"]), unit, result)
        id_checks.require_intact(self.table, [unit], ids := id_array(totals["id"]))
        active = ActiveIds(ids, positions(ids, units, as_typed=self._source.ids == "text"), units)
        if len(ids):
            setting = "activity.unit" if unit == self.unit else "unit"
            id_checks.require_overlap(self.table.name, ids, units, active.places, setting)
        self.table.read_warnings += id_checks.near_miss_warnings(active.unknown_ids, units)
        result.active[unit] = active

        def by_window(totals: pa.Table, at: int, places: Ints) -> list[Floats]:
            suffixes = (f"{at}_{w}" for w in range(len(windows)))
            return [sum_fixed_point(totals, suffix, places, len(units)) for suffix in suffixes]

        for at, measure in enumerate(sum_measures):
            result.totals[measure] = by_window(totals, at, active.places)
        if distinct_measures:
            members = self._members_sql(active, np.zeros(len(units), np.int8))
            for measure in distinct_measures:
                totals = self._count_distinct(events, measure, windows, members, ["place"])
                result.totals[measure] = by_window(totals, 0, totals["place"].to_numpy())

    def _drop_blank_ids(self, totals: pa.Table, unit: Column, result: ActivityTotals) -> pa.Table:
        """Drop the totals of the rows that have no id, and note how many those were."""
        if not (blanks := pc.sum(totals["n"].filter(totals["id"].is_null())).as_py()):
            return totals
        rows = n_of(blanks, "row")
        if unit != self.unit:
            result.notes.append(f"{rows} with no {unit.name!r} count for nobody there.")
        else:
            result.rows_without_id = blanks
            result.notes.append(f"Dropped {rows} with an empty id.")
            if blanks > MAX_SHARE_WITHOUT_ID * pc.sum(totals["n"]).as_py():
                self.table.read_warnings.append(
                    f"left out {rows} with no {unit.name!r}, over {MAX_SHARE_WITHOUT_ID:.0%} of "
                    "all. Check that they are nobody's."
                )
        return totals.filter(totals["id"].is_valid())

    def _members_sql(self, active: ActiveIds, group: Ints) -> str:
        """SQL for a table of the ids of the units that have a group: `id`, `place` and `part`.

        `place` is the unit's number, and `part` is its group. Inactive units are listed too, and
        the file is named by its content, so that the query stays the same from day to day and hits
        the cache.
        """
        has_group = np.append(group, -1)[active.places] >= 0
        ids, places, units = active.ids.filter(has_group), active.places[has_group], active.units
        aliases = pa.table({"id": ids, "place": places.astype(np.int64)})
        aliases = aliases.filter(pc.not_equal(ids, units.take(places)))
        aliases = aliases.group_by(["id", "place"]).aggregate([]).sort_by("id")
        rows = np.flatnonzero(group >= 0)
        members = pa.concat_tables([pa.table({"id": units.take(rows), "place": rows}), aliases])
        members = members.append_column("part", pa.array(group[members["place"].to_numpy()]))
        pq.write_table(members, file := self.table.scratch / uuid.uuid4().hex)
        return parquet_sql(file.replace(file.with_name(file_checksum(file))))

    def _rows_sql(self, unit: Column, values: str, windows: list[Window], members: str) -> str:
        """SQL for the windows' rows that belong to `members`, with their `day` and `values`."""
        return (
            f"(select {id_sql(self.table, unit)} as id, {self._day} as day{values} from input) "
            f"join {members} using (id) where {self._within(windows, 'day')}"
        )

    def _count_distinct(
        self, events: Table, measure: Measure, windows: list[Window], members: str, keys: list[str]
    ) -> pa.Table:
        """Count the distinct pairs of a unit and an item, by the keys and by window."""
        (values, sums), sql = self._sums_sql(windows, [measure]), self.measures[measure]
        rows = self._rows_sql(sql.unit, f"{values}, {sql.item} as item", windows, members)
        pairs = f"select {', '.join(keys)}, concat(place, ' ', item) as pair{sums}"
        return self._totals(events, f"{pairs} from {rows} group by all", keys, "pair")

    def _sums_sql(self, windows: list[Window], measures: list[Measure]) -> tuple[str, str]:
        """Return SQL for the measures' values, and for the sums of those in each window."""
        sqls = [self.measures[measure] for measure in measures]
        sums = "".join(
            f", coalesce(sum(case when {self._within([window], 'day')} then {part} else 0 end), 0)"
            f"::bigint as {label}{at}_{w}"
            for at, sql in enumerate(sqls)
            for label, part in fixed_point_sql(f"v{at}", sql.number.whole).items()
            for w, window in enumerate(windows)
        )
        return "".join(f", {sql.value} as v{at}" for at, sql in enumerate(sqls)), sums

    def _within(self, windows: list[Window], day: str) -> str:
        """SQL for whether `day`, itself SQL, is in the windows and has arrived."""
        return self.calendar.in_windows(windows, day, self.stray_rows(windows))

    def _review(self, windows: list[Window]) -> tuple[list[str], dict[Measure, str]]:
        """Return notes on how the file was read, and each measure's problem in these windows."""
        days, files, problems = self.days_in(windows), self.calendar.files_in(windows), {}
        rows = sum(row["n"] for row in self.calendar.counts.values())
        summary = self.table.summary(rows, [*dict.fromkeys([*self._columns, *self._event_id])])
        drop_note = f"rows dropped: outside the windows {rows - sum(days.values()):,}"
        notes = [f"{summary} Days are in {self._source.timezone}; {drop_note}."]
        for measure, sql in self.measures.items():
            name, number = measure.column, sql.number
            counts = {t: sum(self.daily_counts(measure, t, days).values()) for t in sql.tests}
            among = f"{sql.where.sql} and {self._within(windows, f'({self._day})')}"
            if sql.sums_ids:
                problems[measure] = (
                    f"{self.table.name}: column {name!r} holds ids, and their sum means nothing. "
                    f"Count them: write `aggregate: count` or, for a denominator, `per: {{column: "
                    f"{name}, aggregate: count}}`. `distinct` counts each id once. If it holds "
                    "amounts after all, rename it."
                )
            elif counts["bad"]:
                problems[measure] = number.error_message(files, counts["bad"], among)
            elif counts["some"] and not counts["large"]:
                problems[measure] = (
                    f"{self.table.name}: every value of {name!r} is under {MIN_MAGNITUDE}, and "
                    "sums keep nine decimals. Multiply the column by a power of ten."
                )
            if counts["blank"]:
                place = files.first_match(f"{number.blank} and {among}", number.column)[0]
                blanks = f"{n_of(counts['blank'], 'blank')} in {name!r}"
                action = f"Left out {blanks}" if measure.measured else f"Counted {blanks} as 0"
                notes.append(f"{action}; the first is at {place}.")
            for warning in sql.where.warnings(counts):
                self.table.read_warnings.append(f"on the days that are used, {warning}")
        return list(dict.fromkeys(notes)), problems


def count_blank_rows(
    activity: Activity,
    result: ActivityTotals,
    measure: Measure,
    other: Measure | None,
    units: Bools,
) -> FaultyRows:
    """Count each marked unit's rows of a measure in the first window, and its blank ones.

    In a ratio, only the rows count on which the `other` side has a value.
    """
    sql = activity.measures[measure]
    condition = sql.where.sql
    if other and other.where == measure.where:
        condition = activity.measures[other].tests["some"]
    rows = activity.count_rows(result, sql.unit, units, condition, sql.number.blank)
    return _faulty_by_unit(rows, pc.if_else(rows["key"], rows["n"], 0), len(units))


def count_repeated_rows(
    activity: Activity,
    result: ActivityTotals,
    key: EventKey,
    measures: Collection[Measure],
    units: Bools,
) -> FaultyRows:
    """Count each marked unit's rows as logged, and those that repeat an earlier row's `key`.

    Only the first window counts, and without `event_id` only the rows that add something to one of
    the measures.
    """
    condition = "true"
    if not result.deduplicated:
        condition = " or ".join(f"({activity.measures[m].tests['some']})" for m in measures)
    event = f"case when {key.sql} is not null then (hash({key.sql}) >> 1)::bigint end"
    as_logged = replace(result, deduplicated=None)
    rows = activity.count_rows(as_logged, activity.unit, units, condition, event)
    repeats = pc.if_else(rows["key"].is_valid(), pc.subtract(rows["n"], 1), 0)
    return _faulty_by_unit(rows, repeats, len(units))


def _faulty_by_unit(rows: pa.Table, faulty: pa.ChunkedArray, units: int) -> FaultyRows:
    """Total, by unit, the rows that `Activity.count_rows` gives and the `faulty` among them."""
    place = rows["place"].to_numpy()
    totals = (np.bincount(place, n.to_numpy(), units).astype(float) for n in (rows["n"], faulty))
    return FaultyRows(*totals)
