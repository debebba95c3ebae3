"""A database's rows summed up as a small table, which has real values from each class of rows."""

import datetime as dt
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pyarrow as pa

from interference_pipeline.inputs.aggregate.classes import (
    Classes,
    Key,
    NeedsRows,
    Nulls,
    Numbers,
    Words,
)
from interference_pipeline.inputs.aggregate.times import OFF_SCALE, Times, time_classes
from interference_pipeline.inputs.days import ALL_DAYS, DayBounds
from interference_pipeline.inputs.needed_days import read_needed_days
from interference_pipeline.inputs.open.databases import NUMBER_KINDS, TIME_KINDS, RemoteTable
from interference_pipeline.inputs.open.timescales import Timescale
from interference_pipeline.inputs.sql import select_list
from interference_pipeline.inputs.table import ROW_COUNT, Column, Table
from interference_pipeline.inputs.type.dates import day_sql, valid_day_sql
from interference_pipeline.inputs.type.filters import (
    ColumnCondition,
    apply_null_markers,
    apply_settings,
    where_conditions,
)
from interference_pipeline.spec import DatedSource, parse_bound

CLASS_NUMBER = "class_number"


@dataclass(frozen=True)
class ColumnUses:
    """What the caller will ask of a source's columns, by their names, besides its days."""

    numbers: Collection[str] = ()
    """The columns that are added up."""
    present: Collection[str] = ()
    """The columns of which it only matters whether they have a value."""
    counted: Collection[str] = ()
    """The columns whose values are counted, where a word such as NULL is a question."""
    nonzero: Collection[str] = ()
    """The columns of which it also matters whether the value is 0."""
    conditions: Collection[ColumnCondition] = ()
    """The filters other than the source's own."""


@dataclass
class Summary(Table):
    """A table in which each row stands for `ROW_COUNT` rows of the database's.

    Filter it as any table. The methods here then speak of the database's rows that are left.
    """

    census: "Census" = field(kw_only=True)
    _passing: dict[tuple[str, str], list[int]] = field(default_factory=dict)
    """By scan and test, the classes that pass. The filtered copies of a summary share this."""

    @property
    def remote(self) -> RemoteTable:
        return self.census.remote

    def where_sql(self) -> str:
        """The database's SQL for the rows that this table stands for."""
        census, days = self.census, self.census.days
        filtered = {self.column(name).index for name in self.source.where}
        tests = [days.scale.within(census.bounds)] if days else []
        classes = [c for c in census.classes if c is days or c.at in filtered]
        return _all_of([*tests, *self._conditions(classes, self._classes_with("true"), None)])

    def test_sql(self, test: str) -> str:
        """The database's SQL for a test, which holds among the rows of `where_sql`.

        `test` is SQL over this table, and is an `and` of tests that each read one column.
        """
        read = {int(at) for at in re.findall(r"\bc(\d+)\b", test)}
        classes = [c for c in self.census.classes if c.at in read]
        return _all_of(self._conditions(classes, *map(self._classes_with, (test, "true"))))

    def label_sql(self, day: str, labels: Mapping[dt.date, int]) -> str:
        """The database's SQL for the label of a row's day. `day` is SQL over this table."""
        days = self.census.days
        assert days
        rows, keys = self.run(f"select {CLASS_NUMBER}, {day} from input"), self.census.keys[days]
        pairs = zip(*(column.to_pylist() for column in rows.columns), strict=True)
        return days.label_sql({keys[number]: labels[day] for number, day in pairs})

    def sample(self, rows: int) -> Table:
        return apply_null_markers(self.remote.fetch_rows(self.where_sql(), rows))

    def grouped(self, columns: Sequence[Column], summed: Column | None = None) -> Table:
        """Fetch one row for each combination of these columns' values, with its `ROW_COUNT`.

        Each class of the numbers in `summed` gets a row of its own, which has one of the numbers,
        and in the extra column `total` their sum if they are finite.
        """
        remote, places = self.remote, [*dict.fromkeys(column.index for column in columns)]
        inner = [f"{remote.value(at)} as v{at}" for at in places]
        keys = [f"v{at}" for at in places]
        outer = [f"{remote.fetched(at, f'v{at}')} as f{at}" for at in places]
        totals = {ROW_COUNT: "count(*)"}
        if summed:
            at = summed.index
            classes = [key for c in self.census.classes if c.at == at for key in c.keys]
            inner += [f"{key} as k{n}" for n, key in enumerate(classes)]
            inner.append(f"{self.census.sortable(at)} as w")
            keys += [f"k{n}" for n in range(len(classes))]
            outer.append(f"{self.census.example(at, 'min(w)')} as example")
            places.append(at)
            totals["total"] = "coalesce(sum(cast(w as double)), cast(0 as double))"
        outer += [f"{total} as {name}" for name, total in totals.items()]
        rows = remote.stream(
            f"select {', '.join(outer)} from (select {', '.join(inner)} from source where "
            f"{self.where_sql()}) as events group by {', '.join(keys)}"
        )
        table = apply_null_markers(remote.open(rows, places, [*totals]))
        return replace(table, notes=self.notes, read_warnings=self.read_warnings)

    def _classes_with(self, test: str) -> list[int]:
        if (key := (self.scan, test)) not in self._passing:
            rows = self.run(f"select distinct {CLASS_NUMBER} from input where {test}")
            self._passing[key] = rows[0].to_pylist()
        return self._passing[key]

    def _conditions(
        self, classes: list[Classes], chosen: list[int], among: list[int] | None
    ) -> Iterator[str]:
        """Yield the conditions for the `chosen` classes of rows, `among` these or all there are."""
        if not chosen:
            yield "false"
            return
        for column in classes:
            keys = self.census.keys[column]
            seen = set(keys) if among is None else {keys[number] for number in among}
            own = {keys[number] for number in chosen}
            # Without a snapshot, rows of a new class may have arrived since the summary.
            if own != seen or column is self.census.days or not self.remote.client.has_snapshot:
                yield column.condition(own, seen)


def _all_of(tests: Iterator[str] | list[str]) -> str:
    needed = [test for test in tests if test not in ("true", "(true)")]
    return f"({' and '.join(needed)})" if needed else "true"


class Census:
    """The classes of a source's rows, and how many rows each has on the days read so far."""

    def __init__(self, remote: RemoteTable, uses: ColumnUses, scale: Timescale | None) -> None:
        self.remote, date = remote, remote.request.scan_filter.date
        self.days = (
            time_classes(remote, remote.outline.column(date).index, scale)
            if date and scale
            else None
        )
        self.classes: list[Classes] = [*filter(None, [self.days]), *self._other_classes(uses)]
        self.bounds = ALL_DAYS
        self.keys: dict[Classes, list[Key]] = {classes: [] for classes in self.classes}
        """For each way to class a column, the key of each class of rows."""
        self._columns = sorted({classes.at for classes in self.classes})
        self._times = {classes.at for classes in self.classes if isinstance(classes, Times)}
        self._found: list[pa.Table] = []

    def _other_classes(self, uses: ColumnUses) -> Iterator[Classes]:
        remote, source = self.remote, self.remote.request.source

        def places(names: Collection[str]) -> set[int]:
            return {column.index for name in names if (column := remote.outline.find(name))}

        rules = [*where_conditions(source.where), *uses.conditions]
        numbers, nonzero = places(uses.numbers), places(uses.nonzero)
        counted, filtered = places(uses.counted), places([rule.column for rule in rules])
        used = numbers | nonzero | filtered | places(uses.present)
        if source.nulls and self.days:
            used.add(self.days.at)
        for at in remote.needed_columns():
            if remote.kinds[at] == "list":
                raise NeedsRows(f"column {remote.names[at]!r} holds lists")
        for at in sorted(used):
            name, kind = remote.names[at], remote.kinds[at]
            own_rules = [rule for rule in rules if at in places([rule.column])]
            values = [value for rule in own_rules for value in rule.values]
            bounds = [b for rule in own_rules for b in (rule.least, rule.most) if b is not None]
            sizes = [bound for bound in bounds if not isinstance(parse_bound(bound), dt.date)]
            is_day = self.days and at == self.days.at
            if (len(sizes) < len(bounds) or (kind == "date" and values)) and not is_day:
                if not (scale := remote.timescale(at)):
                    raise NeedsRows(f"the database cannot compare the dates in {name!r}")
                yield time_classes(remote, at, scale)
            if kind == "text" and (at in numbers or sizes):
                raise NeedsRows(f"column {name!r} has text where numbers are needed")
            if kind in NUMBER_KINDS or (kind == "dynamic" and (at in numbers or sizes)):
                yield Numbers(remote, at, [*values, *sizes])
            elif kind in (*TIME_KINDS, "boolean"):
                yield Nulls(remote, at)
            else:
                yield Words(remote, at, values, is_counted=at in counted, seeks_zeros=at in nonzero)

    def sortable(self, at: int) -> str:
        """SQL for a column's value in a type that has a `min`."""
        is_boolean = self.remote.kinds[at] == "boolean"
        return f"cast(c{at} as int)" if is_boolean else self.remote.value(at)

    def example(self, at: int, value: str) -> str:
        """SQL that sends a `sortable` value as the column's own."""
        is_boolean = self.remote.kinds[at] == "boolean"
        return f"({value} = 1)" if is_boolean else self.remote.fetched(at, value)

    def read(self, bounds: DayBounds) -> Summary:
        """Count the rows within these bounds that have not been counted yet, and sum up all."""
        condition = self.days.scale.within_or_odd(bounds) if self.days else "true"
        if self.days and self._found:
            scale = self.days.scale
            condition = f"{scale.within(bounds)} and not {scale.within_or_odd(self.bounds)}"
        found, self.bounds = self.remote.run(self._query(condition)), bounds
        for number, classes in enumerate(self.classes):
            parts = [
                found[n].to_pylist() for n in found.column_names if n.startswith(f"m{number}_")
            ]
            self.keys[classes] += zip(*parts, strict=True)
            classes.check(set(self.keys[classes]))
        self._found.append(found)
        self.summary = self._summary(
            pa.concat_tables([t for t in self._found if len(t)] or [found])
        )
        return self.summary

    def _query(self, condition: str) -> str:
        """SQL for each class's keys, its size, and its least value in each column.

        For a time it has the greatest value too, to show that the class lies within one day.
        """
        keys: dict[str, str] = {}
        merged: dict[str, str] = {}
        for number, classes in enumerate(self.classes):
            own = {f"k{number}_{n}": key for n, key in enumerate(classes.keys)}
            keys |= own
            merged |= {f"m{number}_{n}": key for n, key in enumerate(classes.merged([*own]))}
        ends = [("min", at) for at in self._columns] + [("max", at) for at in sorted(self._times)]

        values = {f"v{at}": self.sortable(at) for at in self._columns}
        fine = (
            f"select {select_list(merged)}, count(*) as size, "
            f"{select_list({f'{end}{at}': f'{end}(v{at})' for end, at in ends})} "
            f"from (select {select_list(keys | values)} from source where {condition}) as events "
            f"group by {', '.join(keys)}"
        )
        examples = {f"{end}_{at}": self.example(at, f"{end}({end}{at})") for end, at in ends}
        return (
            f"select {', '.join(merged)}, cast(sum(size) as bigint) as n, {select_list(examples)} "
            f"from ({fine}) as classes group by {', '.join(merged)}"
        )

    def _summary(self, found: pa.Table) -> Summary:
        """Make a row of each class's least values, and a second with its greatest times."""
        size, numbers = found["n"].cast(pa.int64()).to_numpy(), np.arange(len(found))
        has_two = (size > 1) & bool(self._times)
        least = [found[f"min_{at}"] for at in self._columns]
        most = [found[f"{'max' if at in self._times else 'min'}_{at}"] for at in self._columns]
        names = [*map(str, self._columns), ROW_COUNT, CLASS_NUMBER]
        firsts = pa.table([*least, size - has_two, numbers], names)
        seconds = pa.table([*most, np.ones_like(size), numbers], names).filter(has_two)
        rows = pa.concat_tables([firsts, seconds]).sort_by([(n, "ascending") for n in names[:-2]])
        table = self.remote.open(rows.to_reader(), self._columns, names[-2:])
        table.notes = ["aggregated in the database"]
        for at in self.remote.needed_columns():
            # The database can read these, although no test does.
            table.column_errors.pop(at, None)
        return Summary(**{f.name: getattr(table, f.name) for f in fields(table)}, census=self)

    def require_one_day(self, classes: Times, table: Table, day: str) -> None:
        """Raise `NeedsRows` unless each span lies within one day, and only the spans have days."""
        rows = table.run(f"select {CLASS_NUMBER}, {valid_day_sql(f'({day})')} from input")
        days: dict[object, dt.date | None] = {}
        for number, own_day in zip(*(column.to_pylist() for column in rows.columns), strict=True):
            span, rest = self.keys[classes][number]
            usual_day = None if rest.startswith(OFF_SCALE) else days.setdefault(span, own_day)
            if own_day != usual_day:
                raise NeedsRows(f"column {classes.name!r} writes its dates in several ways")


def summarize(remote: RemoteTable, uses: ColumnUses, scale: Timescale | None) -> Table:
    """Open a `Summary` of the needed days, with the source's settings applied.

    `scale` is that of the column of dates, if there is one. Raises `NeedsRows`.
    """
    census, source = Census(remote, uses, scale), remote.request.source
    if census.days:
        table, calendar, _ = read_needed_days(census.read, remote.request)
        census.require_one_day(census.days, table, calendar.day)
    else:
        table = apply_settings(census.read(ALL_DAYS))
    for classes in census.classes:
        if isinstance(classes, Times) and classes is not census.days:
            rows = apply_null_markers(census.summary)
            dated = source if isinstance(source, DatedSource) else DatedSource(path=".")
            census.require_one_day(classes, rows, day_sql(rows, rows.columns[classes.at], dated))
    return table
