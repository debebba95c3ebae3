"""Opening objects and Delta tables without the files that hold none of the needed days."""

import datetime as dt
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from interference_pipeline.errors import n_of
from interference_pipeline.inputs.days import DayBounds, Window
from interference_pipeline.inputs.locate.files import is_delta_table, locate_files
from interference_pipeline.inputs.locate.object_stores import Mirror
from interference_pipeline.inputs.needed_days import bounds_around, read_needed_days
from interference_pipeline.inputs.open.concat import partition_values
from interference_pipeline.inputs.open.delta import DeltaVersion
from interference_pipeline.inputs.open.formats import open_files
from interference_pipeline.inputs.open.request import Request
from interference_pipeline.inputs.open.timescales import TIMEZONE_MARGIN
from interference_pipeline.inputs.table import Table, name_key
from interference_pipeline.inputs.type.filters import apply_settings

Fetch = Callable[[list[Path]], None]
"""A function that makes these files readable."""
LAST_DAY = dt.date(9000, 1, 1)
FIRST_DAY = dt.date(1000, 1, 1)


def open_objects(request: Request) -> Table:
    """Open local copies of a URL's objects, as a table whose messages name the objects.

    With a cache the copies are kept, and only new or changed objects are fetched.
    """
    store = request.cache.folder.parent / "objects" if request.cache else request.scratch
    mirror = Mirror(request.source.path, store, is_kept=bool(request.cache))
    with mirror.naming_urls():
        files = mirror.list_files()
        if is_delta_table(folder := mirror.folder / mirror.key):
            table = open_delta(folder, request, mirror.fetch)
        else:

            def open_some(chosen: list[Path]) -> Table:
                mirror.fetch(chosen)
                return open_files(locate_files(mirror.key, mirror.folder, chosen), request)

            table = _open_needed(files, _days_by_folder(files, request), open_some, request)
    rename, wrap = mirror.with_urls, mirror.naming_urls()
    parts = [
        replace(
            p,
            name=rename(p.name),
            place=wrap(p.place),
            check_rows=wrap(p.check_rows),
            prepare=wrap(p.prepare),
        )
        for p in table.parts
    ]
    errors = {at: rename(error) for at, error in table.column_errors.items()}
    return replace(table, name=rename(table.name), parts=parts, column_errors=errors)


def open_delta(folder: Path, request: Request, fetch: Fetch = lambda _: None) -> Table:
    """Open a Delta table's latest version, with the source's settings applied."""
    version, date = DeltaVersion(folder), request.scan_filter.date

    @cache
    def open_whole() -> Table:
        fetch(version.files)
        return version.open_whole(request)

    def open_some(files: list[Path]) -> Table:
        fetch(files)
        return version.open_files(files, request) or open_whole()

    if not version.reads_by_file:
        return apply_settings(open_whole())
    spans = _days_by_folder(version.files, request) | (version.days_by_file(date) if date else {})
    return _open_needed(version.files, spans, open_some, request)


def _open_needed(
    files: list[Path],
    spans: Mapping[Path, Window],
    open_some: Callable[[list[Path]], Table],
    request: Request,
) -> Table:
    """Open the files that may have the needed days, and apply the source's settings.

    `spans` says which days some files are thought to have. If the rows that are read belie that,
    all files are read.
    """

    def needed(bounds: DayBounds) -> tuple[Path, ...]:
        days = Window(bounds.first or FIRST_DAY, bounds.last or LAST_DAY)
        return tuple(f for f in files if f not in spans or _are_near(spans[f], days)) or (
            files[-1],
        )

    @cache
    def opened(chosen: tuple[Path, ...]) -> Table:
        return open_some(list(chosen))

    if len(needed(bounds_around(request.scan_filter.wanted_days))) == len(files):
        return apply_settings(opened(tuple(files)))
    table, calendar, bounds = read_needed_days(lambda days: opened(needed(days)), request)
    days = calendar.arrived_by_file()
    claims = [(spans[file], day) for file in spans for day in days.get(str(file), ())]
    if not all(_are_near(span, Window(day, day)) for span, day in claims):
        table = apply_settings(opened(tuple(files)))
        table.notes.append("all files read, as their rows are not of their folders' days")
    elif (skipped := len(files) - len(needed(bounds))) and days.keys() <= {*map(str, files)}:
        table.notes.append(f"skipped {n_of(skipped, 'file')} of other days")
    return table


def _are_near(span: Window, days: Window) -> bool:
    """Whether two runs of days could overlap in some time zone."""
    return max(span.first - days.last, days.first - span.last) <= TIMEZONE_MARGIN


def _days_by_folder(files: Collection[Path], request: Request) -> dict[Path, Window]:
    """The days that each file may have, going by folders such as day=2026-03-02.

    A folder that is not named after the column of dates may say when its rows were loaded, so it
    may also hold late rows from any earlier day.
    """
    if not (date := request.scan_filter.date):
        return {}
    spans = {}
    for file in files:
        values = {name_key(key): value for key, value in partition_values(file).items()}
        if day := _as_day(values.get(name_key(date), "")):
            spans[file] = Window(day, day)
            continue
        numbered = "-".join(values.get(key, "").zfill(2) for key in ("year", "month", "day"))
        if days := [*filter(None, map(_as_day, [numbered, *values.values()]))]:
            spans[file] = Window(FIRST_DAY, max(days))
    return spans


def _as_day(text: str) -> dt.date | None:
    """Read 2026-03-02 or 20260302, which may be followed by an hour."""
    with suppress(ValueError):
        if 1990 <= (day := dt.date.fromisoformat(text[:10])).year < 2100:
            return day
    return None
