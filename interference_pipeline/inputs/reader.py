"""The one way in: a source is located, opened and filtered, and comes out as a `Table`."""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.cache import AggregateCache
from interference_pipeline.inputs.locate.connections import Database, run_transaction
from interference_pipeline.inputs.locate.files import files_fingerprint, locate_files
from interference_pipeline.inputs.locate.object_stores import Mirror, is_url, objects_fingerprint
from interference_pipeline.inputs.open.databases import ALL_DAYS, RemoteTable
from interference_pipeline.inputs.open.formats import open_files, open_in_memory
from interference_pipeline.inputs.open.request import FULL_SCAN, Request, ScanFilter
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.inputs.type.dates import Calendar
from interference_pipeline.inputs.type.filters import apply_settings
from interference_pipeline.progress import show_step
from interference_pipeline.spec import DatedSource, Source


@dataclass(frozen=True)
class Reader:
    """Opens sources, with paths relative to `base`.

    Tables keep their copies in `scratch`, and last as long as that folder does.
    """

    base: Path
    scratch: Path
    cache: AggregateCache | None = None
    """The cache that spares reading a folder's unchanged files again."""

    def open(
        self,
        source: Source,
        wanted: Collection[str | None] = (),
        *,
        in_memory: object = None,
        one_column: bool = False,
        scan_filter: ScanFilter = FULL_SCAN,
    ) -> Table:
        """Locate and open a source, and apply its `nulls` and `where`.

        `in_memory` is a frame or a graph to read in place of files. See `Request` for the rest.
        """
        names = [name for name in (*wanted, *source.where) if name]
        request = Request(source, self.scratch, names, one_column, scan_filter)
        if in_memory is not None:
            table = open_in_memory(in_memory, request)
        elif source.connection_env:
            show_step("Fetching rows")
            return run_transaction(source.connection_env, source.name, partial(_fetch, request))
        elif is_url(source.path):
            table = _open_objects(request)
        else:
            location = locate_files(source.path, self.base)
            table = open_files(location, replace(request, cache=self.cache))
        return apply_settings(table)


def source_fingerprint(source: Source, base: Path) -> object:
    """A value that changes whenever the source does. None for a database, which is always read."""
    if source.connection_env:
        return None
    if is_url(source.path):
        return objects_fingerprint(source.path)
    return files_fingerprint(source.path, base)


@contextmanager
def temporary_reader(base: Path = Path()) -> Iterator[Reader]:
    """A reader whose scratch space is a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="interference-") as scratch:
        yield Reader(base, Path(scratch))


def _open_objects(request: Request) -> Table:
    """Open local copies of a URL's objects, as a table whose messages name the objects."""
    mirror = Mirror(request.source.path, request.scratch)
    with mirror.naming_urls():
        table = open_files(mirror.locate(), request)
    rename, wrap = mirror.with_urls, mirror.naming_urls()
    parts = [
        replace(p, name=rename(p.name), place=wrap(p.place), check_rows=wrap(p.check_rows))
        for p in table.parts
    ]
    errors = {at: rename(error) for at, error in table.column_errors.items()}
    return replace(table, name=rename(table.name), parts=parts, column_errors=errors)


def _fetch(request: Request, database: Database) -> Table:
    """Fetch a database's rows for the wanted days, and widen the fetch until those are certain."""
    remote, source, date = RemoteTable(database, request), request.source, request.scan_filter.date
    if not (date and isinstance(source, DatedSource) and (scale := remote.timescale)):
        table = apply_settings(remote.fetch())
        if date:
            table.notes.append("all days fetched, as the database cannot compare such dates")
        return table
    bounds = scale.bounds_around(request.scan_filter.wanted_days)
    while True:
        try:
            table = apply_settings(remote.fetch(bounds))
        except InputError:
            # The rows that `where` asks for may all be on other days.
            if bounds == ALL_DAYS or not source.where:
                raise
            bounds = ALL_DAYS
            continue
        days = Calendar(table, table.column(date), source, local_totals).arrived
        if (wider_bounds := remote.widen(bounds, days)) == bounds:
            first, last = bounds.first or scale.first, bounds.last or scale.last
            table.notes.append(f"fetched from {first} to {last}")
            return table
        bounds = wider_bounds
