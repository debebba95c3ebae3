"""The one way in: any source becomes a `Table`."""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.formats.base import Request
from interference_pipeline.inputs.formats.detection import detect_format, file_formats
from interference_pipeline.inputs.formats.igraph_graphs import open_igraph
from interference_pipeline.inputs.formats.joining import joined
from interference_pipeline.inputs.formats.parquet import open_arrow
from interference_pipeline.inputs.sources.files import find_files
from interference_pipeline.inputs.sources.frames import as_arrow
from interference_pipeline.inputs.table import Table
from interference_pipeline.spec import Source


@dataclass(frozen=True)
class Reader:
    """Paths are relative to `base`. Tables live in `scratch`, and last as long as it does."""

    base: Path
    scratch: Path

    def open(
        self,
        source: Source,
        wanted: Collection[str | None] = (),
        *,
        held: object = None,
        one_column: bool = False,
    ) -> Table:
        """`wanted` names the columns that will be asked for. `held` is a frame or graph to read
        in place of files."""
        request = Request(source, self.scratch, [name for name in wanted if name], one_column)
        if held is not None:
            return _open_held(held, request)
        files = find_files(source.path, self.base)
        name = str(files[0] if len(files) == 1 else (self.base / source.path).resolve())
        kind = source.format or detect_format(files[0])
        known = file_formats()[kind]
        if len(files) == 1:
            return known.open(files[0], request)
        if known.open_together:
            return known.open_together(name, files, request)
        if not known.in_parts:
            raise InputError(f"{name}: it matches {len(files):,} {kind} files. Name one of them.")
        # Spark and Hadoop leave empty part files beside the full ones.
        filled = [file for file in files if file.stat().st_size] or files[:1]
        tables = [known.open(file, request) for file in filled]
        return tables[0] if len(tables) == 1 else joined(name, tables)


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
