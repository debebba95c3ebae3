"""A table or a query in a database. The columns and days that are needed go to scratch space."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.arrival import FEW_ROWS
from interference_pipeline.inputs.calendar import Calendar
from interference_pipeline.inputs.columns.profile import TIME_NAME, words
from interference_pipeline.inputs.days import Period, Window
from interference_pipeline.inputs.formats.base import Request
from interference_pipeline.inputs.formats.parquet import open_stream
from interference_pipeline.inputs.sources.connections import Database, using
from interference_pipeline.inputs.sources.timescales import Timescale, timescale
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.progress import show_step
from interference_pipeline.spec import DatedSource, ExposureSource, GraphSource

ZONES = dt.timedelta(2)
"""More than a day's rows can move between time zones."""
FEWEST_DAYS = 3
SPARE = dt.timedelta(3)
"""Days that are fetched on either side, so that a quiet weekend does not force a second fetch."""


def open_database(request: Request, prepare: Callable[[Table], Table]) -> Table:
    """`prepare` applies the source's settings, which can leave days without rows."""
    source = request.source
    assert source.connection_env
    show_step("Fetching rows")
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
            days = Calendar(table, table.column(portion.date), source, local_totals).arrived
            wider = _widened(bounds, portion.period, days)
            if wider != _Bounds() and self._may_be_strays(days, scale):
                wider = _Bounds()
            if wider == bounds:
                first, last = bounds.first or scale.first, bounds.last or scale.last
                table.notes.append(f"fetched from {first} to {last}")
                return table
            bounds = wider

    def _staged(self, clause: str) -> Table:
        """The columns that are not fetched keep their places, so that numbers name the others."""
        names, needed, request = self._schema.names, self._needed(), self._request
        values = ", ".join(f"{self._value(at)} as c{at}" for at in needed)
        rows = self._database.stream(f"select {values} from {self._from} {clause}")
        found = open_stream(self._name, rows, request.source, request.scratch, "a database")
        fetched = {
            at: _as_number(found, column) if self._is_decimal(at) else (column.sql, column.type)
            for at, column in zip(needed, found.columns, strict=False)
        }
        columns = [fetched.get(at, ("null::varchar", "VARCHAR")) for at in range(len(names))]
        table = found.selecting([sql for sql, _ in columns], names, [kind for _, kind in columns])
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
        if also := request.portion.also:
            names = self._schema.names
            needed |= {at for at, name in enumerate(names) if also(name) and names.count(name) == 1}
        if isinstance(source, GraphSource | ExposureSource) and not source.date:
            # To tell whether it has rows from days that should not count.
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
        kind, column = self._postgresql_type(at), self._column(at)
        if kind == "money":
            # The driver gives its cents, and its text follows the server's locale.
            return f"cast(cast({column} as numeric) as text)"
        if kind in ("date", "timestamp", "timestamptz"):
            # The driver turns infinity into some other day.
            return f"case when not isfinite({column}) then '9999-12-31' else {column} end"
        return column if _is_plain(self._schema.types[at]) and kind != "oid" else text

    def _is_decimal(self, at: int) -> bool:
        """Whether it is an exact number that is fetched as text."""
        return self._postgresql_type(at) in ("money", "numeric")

    def _postgresql_type(self, at: int) -> str:
        return str((self._schema.field(at).metadata or {}).get(b"POSTGRESQL:type", b"").decode())

    def _may_be_strays(self, days: dict[dt.date, int], scale: Timescale) -> bool:
        """Whether the days that were fetched are so few or so thin that only the rest can tell."""
        if len(days) < FEWEST_DAYS:
            return True
        if (most := max(days.values())) > FEW_ROWS:
            return False
        rows = self._database.fetch(f"select count(*) from {self._from}")[0][0].as_py()
        return bool(rows > 2 * most * Window(scale.first, scale.last).length)


def _as_number(table: Table, column: Column) -> tuple[str, str]:
    """SQL and a type for a column of decimals as text: exact if they fit, so that 2.00 is 2."""
    c = column.sql
    (found,) = table.run(
        f"select coalesce(max(length(split_part({c}, '.', 1))), 0) as digits, "
        f"coalesce(max(length(rtrim(split_part({c}, '.', 2), '0'))), 0) as decimals, "
        f"bool_or(regexp_matches({c}, '[a-z]')) as has_nan from input"
    ).to_pylist()
    if found["digits"] > 26:
        return c, column.type
    kind = "DOUBLE" if found["has_nan"] or found["decimals"] > 12 else "DECIMAL(38,12)"
    return f"{c}::{kind}", kind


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


def _widened(bounds: _Bounds, period: Period, days: dict[dt.date, int]) -> _Bounds:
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
