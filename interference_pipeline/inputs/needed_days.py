"""Reading only the days that are needed, from a source that can leave the others out."""

import datetime as dt
from collections.abc import Callable

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.days import (
    ALL_DAYS,
    FEW_ROWS,
    DayBounds,
    RowsByDay,
    WindowRequest,
)
from interference_pipeline.inputs.open.request import Request
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.inputs.type.dates import Calendar
from interference_pipeline.inputs.type.filters import apply_settings
from interference_pipeline.spec import DatedSource

MIN_DAYS = 3
"""With fewer days than this, the rows that were read may all be stray ones."""
SPARE_DAYS = dt.timedelta(3)
"""Days that are read on either side, so that a quiet weekend does not force a second read."""
STEP_BACK = dt.timedelta(weeks=5)
"""How much further back the second read goes. Only a third takes in all of history."""


def read_needed_days(
    read: Callable[[DayBounds], Table], request: Request
) -> tuple[Table, Calendar, DayBounds]:
    """Read the wanted days, and more until it is certain which of them have arrived.

    `read` gives at least the rows within the bounds. The table that is returned has the source's
    settings applied.
    """
    source, scan_filter = request.source, request.scan_filter
    assert isinstance(source, DatedSource) and scan_filter.date
    bounds = first_bounds = bounds_around(scan_filter.wanted_days)
    while True:
        rows = read(bounds)
        try:
            table = apply_settings(rows)
        except InputError:
            # The rows that `where` asks for may all be on other days.
            if bounds == ALL_DAYS or not source.where:
                raise
            bounds = ALL_DAYS
            continue
        calendar = Calendar(table, table.column(scan_filter.date, "date"), source, local_totals)
        may_step = bounds.first == first_bounds.first
        wider = _widened(bounds, calendar.arrived, scan_filter.wanted_days, may_step)
        if wider == bounds or not scan_filter.finds_gaps:
            if any(bounds):
                table.notes.append(f"read {bounds}")
            return table, calendar, bounds
        bounds = wider


def bounds_around(wanted: WindowRequest) -> DayBounds:
    """The days to read first: the wanted ones, and a few on either side."""
    today = dt.date.today()
    last = wanted.last or today
    latest = min(last, today) if wanted.ends_with_data else last
    first = latest - dt.timedelta(wanted.days - 1) - SPARE_DAYS if wanted.days else None
    return DayBounds(first, last + SPARE_DAYS if last + SPARE_DAYS < today else None)


def _widened(
    bounds: DayBounds, days: RowsByDay, wanted: WindowRequest, may_step: bool
) -> DayBounds:
    """Move or drop each bound that the rows, counted by day, fail to confirm.

    A bound stands if the rows reach the end of the wanted days on its side. Otherwise only more of
    the source can tell a gap in the data from the data's end. Days that are few or thin confirm
    nothing, as they may hold only stray rows.
    """
    window, (first, last) = wanted.within(days), bounds
    is_thin = len(days) < MIN_DAYS or max(days.values()) <= FEW_ROWS
    if is_thin or max(days) < (wanted.last or window.last):
        last = None
    if first and (is_thin or not first <= window.first >= min(days)):
        first = min(first, window.first) - STEP_BACK if may_step else None
    return DayBounds(first, last)
