"""The one way in: any source becomes a `Table`."""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa

from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inputs.columns.filters import chosen_rows
from interference_pipeline.inputs.columns.nulls import without_markers
from interference_pipeline.inputs.formats.base import WHOLE, Portion, Request
from interference_pipeline.inputs.formats.detection import detect_format, file_formats, is_blank
from interference_pipeline.inputs.formats.igraph_graphs import open_igraph
from interference_pipeline.inputs.formats.joining import joined, with_partitions
from interference_pipeline.inputs.formats.parquet import open_arrow, open_stream
from interference_pipeline.inputs.formats.recalling import recalled
from interference_pipeline.inputs.memory import Memory, file_state
from interference_pipeline.inputs.sources import lakes, objects
from interference_pipeline.inputs.sources.copies import copies_among, twins
from interference_pipeline.inputs.sources.databases import open_database
from interference_pipeline.inputs.sources.files import find_files, fingerprint, is_one_file
from interference_pipeline.inputs.sources.frames import as_arrow
from interference_pipeline.inputs.table import Table
from interference_pipeline.spec import Source


@dataclass(frozen=True)
class Reader:
    """Paths are relative to `base`. Tables live in `scratch`, and last as long as it does."""

    base: Path
    scratch: Path
    memory: Memory | None = None
    """For sources that are folders of files."""

    def open(
        self,
        source: Source,
        wanted: Collection[str | None] = (),
        *,
        held: object = None,
        one_column: bool = False,
        portion: Portion = WHOLE,
    ) -> Table:
        """`wanted` names the columns that will be asked for. `held` is a frame or graph to read
        in place of files."""
        names = [name for name in (*wanted, *source.where) if name]
        request = Request(source, self.scratch, names, one_column, portion)
        if held is not None:
            table = _open_held(held, request)
        elif source.connection_env:
            return open_database(request, _as_asked)
        elif objects.is_url(source.path):
            table = objects.open_objects(source.path, self.scratch, partial(_open_path, request))
        else:
            table = _open_path(replace(request, memory=self.memory), source.path, self.base)
        return _as_asked(table)


def state_of(source: Source, base: Path) -> object:
    """What changes whenever the source does. A database has no such thing, and is always read."""
    if source.connection_env:
        return None
    if objects.is_url(source.path):
        return objects.fingerprint(source.path)
    return fingerprint(source.path, base)


def _as_asked(table: Table) -> Table:
    return chosen_rows(without_markers(table))


def _open_path(request: Request, path: str, base: Path) -> Table:
    source = request.source
    files = find_files(path, base)
    if is_one_file(path, base):
        return file_formats()[source.format or detect_format(files[0])].open(files[0], request)
    place = (base / Path(path).expanduser()).resolve()
    if lakes.is_delta(place):
        with lakes.delta_rows(place) as (rows, note):
            return open_stream(str(place), rows, source, request.scratch, note)
    files = lakes.live_files(files)
    # Spark and Hadoop leave empty part files beside the full ones.
    files = [file for file in files if not is_blank(file)] or files[:1]
    copies = copies_among(files)
    files = sorted({*files} - {*copies})
    table = _open_parts(str(files[0] if len(files) == 1 else place), files, request)
    table.memory = request.memory
    if copies:
        names = preview(copy.name for copy in copies)
        table.notes.append(f"skipped {n_of(len(copies), 'file')} held twice ({names})")
    read = {part.name for part in table.parts}
    table.doubts += twins([file for file in files if str(file) in read])
    return table


def _open_parts(name: str, files: list[Path], request: Request) -> Table:
    kind = request.source.format or detect_format(files[0])
    known = file_formats()[kind]
    if known.open_together:
        states = {str(file): file_state(file) for file in files}
        table = known.open_together(name, files, request)
        table.parts = [replace(p, state=states[p.name] or p.state) for p in table.parts]
        return table
    if len(files) > 1 and not known.in_parts:
        raise InputError(f"{name}: it matches {len(files):,} {kind} files. Name one of them.")

    def opened(file: Path, request: Request) -> Table:
        try:
            return (
                recalled(known.open, file, request) if known.in_parts else known.open(file, request)
            )
        except InputError:
            if request.source.format or (other := detect_format(file)) == kind:
                raise
            raise InputError(
                f"{file}: it is {other}, but {files[0].name} is {kind}. Narrow the path to one "
                f"format, as in *{files[0].suffix}."
            ) from None

    # The largest file shows best what a header looks like, which one with no rows cannot.
    largest = max(files, key=lambda file: file.stat().st_size)
    model = opened(largest, request)
    if model.has_header and not request.wanted and kind in ("text", "xlsx"):
        request = replace(request, wanted=model.names)
    tables = [model if file == largest else opened(file, request) for file in files]
    return joined(name, list(map(with_partitions, tables, files)))


def _open_held(held: object, request: Request) -> Table:
    source, scratch = request.source, request.scratch
    if isinstance(held, pd.DataFrame):
        return open_arrow(source.path, as_arrow(held), source, scratch)
    if hasattr(held, "__arrow_c_stream__"):
        return open_arrow(source.path, pa.table(held), source, scratch)
    if hasattr(held, "get_edgelist"):
        return open_igraph(source.path, held, request)
    raise InputError(
        f"{source.path}: a {type(held).__name__} cannot be read. Pass a path, a pandas or "
        "Arrow table, or an igraph graph."
    )


@contextmanager
def reading(base: Path = Path()) -> Iterator[Reader]:
    """A reader whose scratch space is a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="interference-") as scratch:
        yield Reader(base, Path(scratch))
