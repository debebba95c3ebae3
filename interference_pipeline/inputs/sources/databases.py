"""A table or a query in a database. The columns and days that are needed go to scratch space."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.calendar import Calendar
from interference_pipeline.inputs.columns.dates import day_sql
from interference_pipeline.inputs.columns.profile import TIME_NAME, words
from interference_pipeline.inputs.days import Period
from interference_pipeline.inputs.formats.base import Request
from interference_pipeline.inputs.formats.parquet import open_stream
from interference_pipeline.inputs.sources.connections import Database, using
from interference_pipeline.inputs.sources.timescales import Timescale, timescale
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.progress import announce
from interference_pipeline.spec import DatedSource, GraphSource

ZONES = dt.timedelta(2)
"""More than a day's rows can move between time zones."""
SPARE = dt.timedelta(3)
"""Days that are fetched on either side, so that a quiet weekend does not force a second fetch."""


def open_database(request: Request, prepare: Callable[[Table], Table]) -> Table:
    """`prepare` applies the source's settings, which can leave days without rows."""
    source = request.source
    assert source.connection_env
    announce("Fetching rows")
    return using(
        source.connection_env, source.name, lambda database: _Rows(database, request).open(prepare)
    )


@dataclass(frozen=True)
class _Bounds:
    """The first and last days to fetch. None is for all that lie on that side."""

    first: dt.date | None = None
    last: dt.date | None = None


class _Rows:
    def __init__(self, database: Database, request: Request) -> None:
        self._database, self._name, self._request = database, request.source.name, request
        source = request.source
        query = re.sub(r";\s*(--[^\n']*\s*)*$", "", source.query or "")
        rows = database.table(source.table) if source.table else f"(\n{query}\n)"
        self._from = f"{rows} as t"
        self._schema = database.fetch(f"select * from {self._from} limit 0").schema
        names = self._schema.names
        self._outline = Table(self._name, source, names, [""] * len(names), [], "", request.scratch)

    def open(self, prepare: Callable[[Table], Table]) -> Table:
        portion, source = self._request.portion, self._request.source
        if not (portion.date and isinstance(source, DatedSource)):
            return prepare(
                self._staged(f"limit {portion.first_rows}" if portion.first_rows else "")
            )
        date = self._column(self._outline.column(portion.date, "date").at)
        ends = self._database.fetch(f"select min({date}) as a, max({date}) as b from {self._from}")
        if not (scale := timescale(*ends.columns)):
            table = prepare(self._staged(""))
            table.notes.append("all days fetched, as the database cannot compare such dates")
            return table
        bounds = _bounds(portion.period, scale)
        while True:
            try:
                table = prepare(self._staged(_between(date, scale, bounds)))
            except InputError:
                # The rows that `where` asks for may all be on other days.
                if bounds == _Bounds() or not source.where:
                    raise
                bounds = _Bounds()
                continue
            day = day_sql(table, table.column(portion.date), source)
            days = list(Calendar(table, day, local_totals).days)
            if (wider := _widened(bounds, portion.period, days)) == bounds:
                first, last = bounds.first or scale.first, bounds.last or scale.last
                table.notes.append(f"fetched from {first} to {last}")
                return table
            bounds = wider

    def _staged(self, clause: str) -> Table:
        """The columns that are not fetched keep their places, so that numbers name the others."""
        names, needed, request = self._schema.names, self._needed(), self._request
        values = ", ".join(f"{self._value(at)} as c{at}" for at in needed)
        stage = partial(
            open_stream,
            self._name,
            source=request.source,
            scratch=request.scratch,
            note="a database",
        )
        found = self._database.stream(f"select {values} from {self._from} {clause}", stage)
        fetched = dict(zip(needed, found.columns, strict=False))
        everyone = [fetched.get(at) for at in range(len(names))]
        table = found.selecting(
            [column.sql if column else "null::varchar" for column in everyone],
            names,
            [column.type if column else "VARCHAR" for column in everyone],
        )
        table.faults = {
            at: f"{self._name}: column {name!r} was not fetched. Name it in the settings."
            for at, name in enumerate(names)
            if at not in fetched
        }
        return table

    def _needed(self) -> list[int]:
        request, source = self._request, self._request.source
        if request.portion.every_column:
            return list(range(len(self._schema)))
        needed = {found.at for name in request.wanted if (found := self._outline.find(name))}
        if isinstance(source, GraphSource) and not source.date:
            # To tell whether it has rows from after the start.
            needed |= {
                at
                for at, field in enumerate(self._schema)
                if pa.types.is_temporal(field.type) or TIME_NAME.fullmatch(words(field.name))
            }
            needed |= self._holding_dates() if self._database.kind == "sqlite" else set()
        return sorted(needed) or [0]

    def _holding_dates(self) -> set[int]:
        """SQLite has no type for them, so this goes by the first rows."""
        values = ", ".join(map(self._value, range(len(self._schema))))
        head = self._database.fetch(f"select {values} from {self._from} limit 100")
        return {
            at
            for at, column in enumerate(head.columns)
            if any(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in column.to_pylist())
        }

    def _column(self, at: int) -> str:
        if self._schema.names.count(name := self._schema.names[at]) > 1:
            raise InputError(
                f"{self._name}: two columns are called {name!r}. Rename one with `as`."
            )
        return f"t.{self._database.quoted(name)}"

    def _value(self, at: int) -> str:
        text = f"cast({self._column(at)} as {self._database.text_type})"
        if self._database.kind == "sqlite":
            # Its cells each have their own type, and the driver would go by the first ones.
            return f"coalesce({text}, '')"
        return self._column(at) if _is_plain(self._schema.types[at]) else text


def _is_plain(kind: pa.DataType) -> bool:
    """Any other type, such as a UUID or a padded string, is fetched as the database prints it."""
    if pa.types.is_list(kind):
        return pa.types.is_string(kind.value_type) or _is_plain(kind.value_type)
    tests = ("integer", "floating", "decimal", "boolean", "date", "timestamp")
    return any(getattr(pa.types, f"is_{test}")(kind) for test in tests)


def _bounds(period: Period, scale: Timescale) -> _Bounds:
    window = period.within([scale.first, min(scale.last, period.last or scale.last)])
    first, last = window.first - SPARE, window.last + SPARE
    return _Bounds(first if first > scale.first else None, last if last < scale.last else None)


def _widened(bounds: _Bounds, period: Period, days: list[dt.date]) -> _Bounds:
    """A bound stands if the rows reach the period's end on its side.

    Otherwise only the rest can tell a gap in the data from its end.
    """
    window = period.within(days)
    has_first = bounds.first and bounds.first <= window.first >= min(days, default=dt.date.max)
    has_last = max(days, default=dt.date.min) >= (period.last or window.last)
    return _Bounds(bounds.first if has_first else None, bounds.last if has_last else None)


def _between(date: str, scale: Timescale, bounds: _Bounds) -> str:
    """Rows whose date is missing or odd come too, so that they are reported."""
    limits = []
    if bounds.first:
        limits.append(f"{date} >= {scale.literal(bounds.first - ZONES)}")
    if bounds.last:
        limits.append(f"{date} < {scale.literal(bounds.last + ZONES)}")
    odd = f" or {date} not like '____-__-__%'" if scale.is_text else ""
    return f"where ({' and '.join(limits)}) or {date} is null{odd}" if limits else ""
