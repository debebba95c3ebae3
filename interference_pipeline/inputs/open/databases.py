"""A table or a query in a database. The columns and days that are needed go to scratch space."""

import datetime as dt
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.days import FEW_ROWS, Window, WindowRequest
from interference_pipeline.inputs.locate.connections import Database
from interference_pipeline.inputs.open.parquet import open_stream
from interference_pipeline.inputs.open.request import Request
from interference_pipeline.inputs.table import TIME_NAME, Column, Table, snake_case
from interference_pipeline.spec import ExposureSource, GraphSource

EPOCH_DAY, SECONDS_A_DAY = dt.date(1970, 1, 1), 86_400
TIMEZONE_MARGIN = dt.timedelta(2)
"""The margin on a fetch's bounds. No time zone moves a row further than this."""
MIN_DAYS = 3
"""With fewer days than this, the fetched rows may all be stray ones."""
SPARE_DAYS = dt.timedelta(3)
"""Days that are fetched on either side, so that a quiet weekend does not force a second fetch."""


class DayBounds(NamedTuple):
    """The first and last days to fetch. None sets no bound on that side."""

    first: dt.date | None = None
    last: dt.date | None = None


ALL_DAYS = DayBounds()


class Timescale(NamedTuple):
    """The days that a date column spans, and how to compare it with a day in the database."""

    first: dt.date
    last: dt.date
    literal: Callable[[dt.date], str]
    """SQL for the start of a day."""
    is_text: bool = False

    def bounds_around(self, wanted_days: WindowRequest) -> DayBounds:
        """Bound the days to fetch first: the wanted ones, and a few on either side."""
        window = wanted_days.within([self.first, min(self.last, wanted_days.last or self.last)])
        first, last = window.first - SPARE_DAYS, window.last + SPARE_DAYS
        return DayBounds(first if first > self.first else None, last if last < self.last else None)


def _find_timescale(least: pa.ChunkedArray, most: pa.ChunkedArray) -> Timescale | None:
    """Tell a column's timescale from its extremes. None unless it surely sorts as its days do."""
    with suppress(ValueError, TypeError, ArithmeticError):
        ends = [least[0].as_py(), most[0].as_py()]
        if isinstance(least.type, pa.BaseExtensionType) and ends[0] is not None:
            # PostgreSQL's numeric.
            ends = [Decimal(end) for end in ends]
        if all(isinstance(end, int | float | Decimal) for end in ends):
            return _numeric_timescale(*map(int, ends))
        if all(re.match(r"(19|2\d)\d\d-\d\d-\d\d", str(end)) for end in ends):
            first, last = (dt.date.fromisoformat(str(end)[:10]) for end in ends)
            return Timescale(first, last, "'{}'".format, is_text=isinstance(ends[0], str))
    return None


def _numeric_timescale(least: int, most: int) -> Timescale | None:
    """Recognize days such as 20260302, or seconds to nanoseconds since 1970."""
    if 19000101 <= least <= most <= 29991231:
        first, last = (dt.date.fromisoformat(str(end)) for end in (least, most))
        return Timescale(first, last, "{:%Y%m%d}".format)
    if all(re.fullmatch(r"(199|20\d)\d[01]\d[0-3]\d(\d\d){1,3}", str(n)) for n in (least, most)):
        return None
    per_second = next((n for n in (1, 10**3, 10**6, 10**9) if most < 10**10 * n), None)
    if not per_second or not 10**8 * per_second <= least <= most:
        return None
    per_day = SECONDS_A_DAY * per_second
    first, last = (EPOCH_DAY + dt.timedelta(end // per_day) for end in (least, most))
    return Timescale(first, last, lambda day: str((day - EPOCH_DAY).days * per_day))


class RemoteTable:
    """A source's rows in an open database, of which only what the request needs is fetched."""

    def __init__(self, database: Database, request: Request) -> None:
        source = request.source
        self._database, self._name, self._request = database, source.name, request
        query = re.sub(r";\s*(--[^\n']*\s*)*$", "", source.query or "")
        rows = database.table(source.table) if source.table else f"(\n{query}\n)"
        self._from = f"{rows} as t"
        self._schema = database.fetch(f"select * from {self._from} limit 0").schema
        names = self._schema.names
        self._outline = Table(self._name, source, names, [""] * len(names), [], "", request.scratch)
        self.timescale: Timescale | None = None
        """None unless the scan filter has a date column that the database can compare."""
        if (name := request.scan_filter.date) and not getattr(source, "seconds_since", None):
            date = self._date = self._column_sql(self._outline.column(name, "date").index)
            ends = database.fetch(f"select min({date}) as a, max({date}) as b from {self._from}")
            self.timescale = _find_timescale(*ends.columns)

    def fetch(self, bounds: DayBounds = ALL_DAYS) -> Table:
        """Copy the needed columns of the rows within the bounds to scratch space, and open them.

        The columns that are not fetched keep their places, so that numbers still name the others.
        """
        names, indexes = self._schema.names, self._needed_columns()
        values = ", ".join(f"{self._value_sql(at)} as c{at}" for at in indexes)
        rows = self._database.stream(f"select {values} from {self._from} {self._limit_sql(bounds)}")
        table = open_stream(self._name, rows, self._request, "a database")
        columns, types = ["null::varchar"] * len(names), ["VARCHAR"] * len(names)
        for at, column in zip(indexes, table.columns, strict=False):
            columns[at], types[at] = column.sql, column.type
            if self._postgresql_type(at) in ("money", "numeric"):
                columns[at], types[at] = _as_number(table, column)
        errors = {
            at: f"{self._name}: column {names[at]!r} was not fetched. Name it in the settings."
            for at in {*range(len(names))} - {*indexes}
        }
        return replace(table.select(columns, names, types), column_errors=errors)

    def widen(self, bounds: DayBounds, days: dict[dt.date, int]) -> DayBounds:
        """Drop each bound that the fetched rows, counted by day in `days`, fail to confirm.

        A bound stands if the rows reach the end of the wanted days on its side. Otherwise only the
        rest of the table can tell a gap in the data from the data's end.
        """
        wanted_days = self._request.scan_filter.wanted_days
        window = wanted_days.within(days)
        has_first = bounds.first and bounds.first <= window.first >= min(days, default=dt.date.max)
        has_last = max(days, default=dt.date.min) >= (wanted_days.last or window.last)
        result = DayBounds(bounds.first if has_first else None, bounds.last if has_last else None)
        return ALL_DAYS if result == ALL_DAYS or self._may_be_stray_rows(days) else result

    def _may_be_stray_rows(self, days: dict[dt.date, int]) -> bool:
        """Whether the fetched days are so few or so thin that they may hold only stray rows."""
        if len(days) < MIN_DAYS:
            return True
        if not self.timescale or (most := max(days.values())) > FEW_ROWS:
            return False
        rows = self._database.fetch(f"select count(*) from {self._from}")[0][0].as_py()
        return bool(rows > 2 * most * Window(self.timescale.first, self.timescale.last).length)

    def _limit_sql(self, bounds: DayBounds) -> str:
        """SQL that limits the rows. Those with a missing or odd date come too, to be reported."""
        if not (scale := self.timescale) or bounds == ALL_DAYS:
            return f"limit {rows}" if (rows := self._request.scan_filter.first_rows) else ""
        date, tests = self._date, []
        if bounds.first:
            tests.append(f"{date} >= {scale.literal(bounds.first - TIMEZONE_MARGIN)}")
        if bounds.last:
            tests.append(f"{date} < {scale.literal(bounds.last + TIMEZONE_MARGIN)}")
        or_odd_dates = f" or {date} not like '____-__-__%'" if scale.is_text else ""
        return f"where ({' and '.join(tests)}) or {date} is null{or_odd_dates}"

    def _needed_columns(self) -> list[int]:
        request, source, names = self._request, self._request.source, self._schema.names
        if request.scan_filter.every_column:
            return list(range(len(names)))
        places = {column.index for name in request.wanted if (column := self._outline.find(name))}
        if also := request.scan_filter.also:
            places |= {at for at, name in enumerate(names) if also(name) and names.count(name) == 1}
        if isinstance(source, GraphSource | ExposureSource) and not source.date:
            # To tell whether the source has rows from days that should not count.
            places |= set(self._time_columns())
        return sorted(places) or [0]

    def _time_columns(self) -> Iterator[int]:
        """Find the columns of times by type and name, and in SQLite by their first rows.

        SQLite has no type for times.
        """
        for at, column in enumerate(self._schema):
            if pa.types.is_temporal(column.type) or TIME_NAME.fullmatch(snake_case(column.name)):
                yield at
        if self._database.kind == "sqlite":
            values = ", ".join(map(self._value_sql, range(len(self._schema))))
            head = self._database.fetch(f"select {values} from {self._from} limit 100")
            for at, cells in enumerate(head.columns):
                if any(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in cells.to_pylist()):
                    yield at

    def _column_sql(self, at: int) -> str:
        if self._schema.names.count(name := self._schema.names[at]) > 1:
            raise InputError(
                f"{self._name}: two columns are called {name!r}. Rename one with `as`."
            )
        return f"t.{self._database.quoted(name)}"

    def _value_sql(self, at: int) -> str:
        """SQL that fetches a column in a form that the driver passes on faithfully."""
        text = f"cast({self._column_sql(at)} as {self._database.text_type})"
        if self._database.kind == "sqlite":
            # SQLite's cells each have their own type, and the driver would go by the first ones.
            return f"coalesce({text}, '')"
        pg_type, column = self._postgresql_type(at), self._column_sql(at)
        if pg_type == "money":
            # The driver gives money in cents, and as text it follows the server's locale.
            return f"cast(cast({column} as numeric) as text)"
        if pg_type in ("date", "timestamp", "timestamptz"):
            # The driver turns infinity into some other day.
            return f"case when not isfinite({column}) then '9999-12-31' else {column} end"
        return column if _is_fetched_as_is(self._schema.types[at]) and pg_type != "oid" else text

    def _postgresql_type(self, at: int) -> str:
        return str((self._schema.field(at).metadata or {}).get(b"POSTGRESQL:type", b"").decode())


def _as_number(table: Table, column: Column) -> tuple[str, str]:
    """Return SQL and a type for decimals fetched as text: an exact type if they fit in one."""
    c = column.sql
    (stats,) = table.run(
        f"select coalesce(max(length(split_part({c}, '.', 1))), 0) as digits, "
        f"coalesce(max(length(rtrim(split_part({c}, '.', 2), '0'))), 0) as decimals, "
        f"bool_or(regexp_matches({c}, '[a-z]')) as has_nan from input"
    ).to_pylist()
    if stats["digits"] > 26:
        return c, column.type
    sql_type = "DOUBLE" if stats["has_nan"] or stats["decimals"] > 12 else "DECIMAL(38,12)"
    return f"{c}::{sql_type}", sql_type


def _is_fetched_as_is(dtype: pa.DataType) -> bool:
    """Whether a type is kept. Others, such as UUIDs and padded strings, are fetched as text."""
    if pa.types.is_list(dtype):
        return pa.types.is_string(dtype.value_type) or _is_fetched_as_is(dtype.value_type)
    tests = ("integer", "floating", "decimal", "boolean", "date", "timestamp")
    return any(getattr(pa.types, f"is_{test}")(dtype) for test in tests)
