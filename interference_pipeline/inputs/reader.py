"""The one way in: a source is located, opened and filtered, and comes out as a `Table`."""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from interference_pipeline.inputs import limits
from interference_pipeline.inputs.aggregate.classes import NeedsRows
from interference_pipeline.inputs.aggregate.summary import ColumnUses, Summary, summarize
from interference_pipeline.inputs.cache import AggregateCache
from interference_pipeline.inputs.locate.connections import Database
from interference_pipeline.inputs.locate.files import (
    files_fingerprint,
    is_delta_table,
    locate_files,
    resolve_path,
)
from interference_pipeline.inputs.locate.object_stores import is_url, objects_fingerprint
from interference_pipeline.inputs.needed_days import read_needed_days
from interference_pipeline.inputs.open.databases import RemoteTable
from interference_pipeline.inputs.open.formats import open_files, open_in_memory
from interference_pipeline.inputs.open.request import FULL_SCAN, Request, ScanFilter
from interference_pipeline.inputs.partitions import open_delta, open_objects
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.type.filters import apply_settings
from interference_pipeline.progress import show_step
from interference_pipeline.spec import Source


@dataclass(frozen=True)
class Reader:
    """Opens sources, with paths relative to `base`.

    Tables keep their copies in `scratch`, and last as long as that folder does. A database's
    tables may ask it for more until the reader is closed.
    """

    base: Path
    scratch: Path
    cache: AggregateCache | None = None
    """The cache that spares reading a folder's unchanged files again."""
    _databases: ExitStack = field(default_factory=ExitStack)

    def close(self) -> None:
        """Disconnect from the databases that were opened."""
        self._databases.close()

    def open(
        self,
        source: Source,
        wanted: Collection[str | None] = (),
        *,
        in_memory: object = None,
        one_column: bool = False,
        scan_filter: ScanFilter = FULL_SCAN,
        uses: ColumnUses | None = None,
    ) -> Table:
        """Locate and open a source, and apply its `nulls` and `where`.

        `in_memory` is a frame or a graph to read in place of files. With `uses`, a database gives a
        `Summary` if it can. See `Request` for the rest.
        """
        names = [name for name in (*wanted, *source.where) if name]
        request = Request(source, self.scratch, names, one_column, scan_filter, self.cache)
        if in_memory is not None:
            table = open_in_memory(in_memory, request)
        elif source.connection_env:
            with ExitStack() as stack:
                database = stack.enter_context(
                    closing(Database(source.connection_env, source.name))
                )
                if isinstance(table := _open_database(database, request, uses), Summary):
                    self._databases.push(stack.pop_all())
                return table
        elif is_url(source.path):
            return open_objects(request)
        elif is_delta_table(place := resolve_path(source.path, self.base)):
            return open_delta(place, request)
        else:
            table = open_files(locate_files(source.path, self.base), request)
        return apply_settings(table)


def source_fingerprint(source: Source, base: Path) -> object:
    """A value that changes whenever a source's files or objects do."""
    if is_url(source.path):
        return objects_fingerprint(source.path)
    return files_fingerprint(source.path, base)


def database_marker(source: Source) -> object:
    """A value that changes when a database's table or query does, found without reading rows."""
    assert source.connection_env
    with closing(Database(source.connection_env, source.name)) as database:
        probe = partial(database.client.change_marker, database.query_of(source))
        # It reads no rows, so it takes long only if something is wrong.
        return database.call(probe, limits.CONNECT_TIMEOUT)


@contextmanager
def temporary_reader(base: Path = Path()) -> Iterator[Reader]:
    """A reader whose scratch space is a temporary folder."""
    with (
        tempfile.TemporaryDirectory(prefix="interference-") as scratch,
        closing(Reader(base, Path(scratch))) as reader,
    ):
        yield reader


def _open_database(database: Database, request: Request, uses: ColumnUses | None) -> Table:
    """Open a summary of the needed days if the `uses` allow one, and otherwise fetch their rows."""
    remote, date = RemoteTable(database, request), request.scan_filter.date
    scale = remote.timescale(remote.outline.column(date, "date").index) if date else None
    notes = []
    if date and not scale:
        notes.append(f"all days fetched, as the database cannot compare the dates in {date!r}")
    elif uses:
        show_step("Aggregating in the database")
        try:
            return summarize(remote, uses, scale)
        except NeedsRows as reason:
            notes.append(reason.note)
    show_step("Fetching rows")
    if scale:
        table = read_needed_days(
            lambda days: remote.fetch_rows(scale.within_or_odd(days)), request
        )[0]
    else:
        table = apply_settings(remote.fetch_rows(limit=request.scan_filter.first_rows))
    table.notes += notes
    return table
