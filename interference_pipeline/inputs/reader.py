"""The one way in: any source becomes a `Table`."""

import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from interference_pipeline.errors import InputError
from interference_pipeline.inputs import text, typed
from interference_pipeline.inputs.files import detect_format, find_files
from interference_pipeline.inputs.matrix_market import open_matrix_market
from interference_pipeline.inputs.metis import open_metis
from interference_pipeline.inputs.spreadsheet import open_spreadsheet
from interference_pipeline.inputs.table import Table
from interference_pipeline.spec import Format, Source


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
        if held is not None:
            return self._open_held(source, held)
        files = find_files(source.path, self.base)
        name = str(files[0] if len(files) == 1 else (self.base / source.path).resolve())
        kind = source.format or detect_format(files[0])
        if kind == "parquet":
            hive = typed.is_partitioned(files, source.path)
            return typed.open_parquet(name, files, source, self.scratch, hive=hive)
        if len(files) > 1 and kind not in ("text", "jsonl", "xlsx"):
            raise InputError(f"{name}: it matches {len(files):,} {kind} files. Name one of them.")
        columns = [column for column in wanted if column]
        # Spark and Hadoop leave empty part files beside the full ones.
        filled = [file for file in files if file.stat().st_size] or files[:1]
        tables = [self._open_file(file, kind, source, columns, one_column) for file in filled]
        return tables[0] if len(tables) == 1 else text.joined(name, tables)

    def _open_file(
        self, file: Path, kind: Format, source: Source, wanted: list[str], one_column: bool
    ) -> Table:
        match kind:
            case "text":
                return text.open_text(file, source, self.scratch, wanted, one_column)
            case "xlsx":
                return open_spreadsheet(file, source, self.scratch, wanted, one_column)
            case "jsonl":
                return typed.open_json_lines(file, source, self.scratch)
            case "duckdb":
                return typed.open_duckdb(file, source, self.scratch)
            case "mtx":
                return open_matrix_market(file, source, self.scratch)
            case "metis":
                return open_metis(file, source, self.scratch)
        from interference_pipeline.inputs.igraph_formats import open_with_igraph

        return open_with_igraph(file, kind, source, self.scratch)

    def _open_held(self, source: Source, held: object) -> Table:
        if isinstance(held, pd.DataFrame | pa.Table):
            return typed.open_frame(source.path, held, source, self.scratch)
        if hasattr(held, "__arrow_c_stream__"):
            return typed.open_frame(source.path, pa.table(held), source, self.scratch)
        if hasattr(held, "get_edgelist"):
            from interference_pipeline.inputs.igraph_formats import open_igraph

            return open_igraph(source.path, held, source, self.scratch)
        raise InputError(
            f"{source.path}: a {type(held).__name__} cannot be read. Pass a path, a pandas or "
            "Arrow table, or an igraph graph."
        )


@contextmanager
def reading(base: Path = Path()) -> Iterator[Reader]:
    """A reader whose scratch space is a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="interference-") as scratch:
        yield Reader(base, Path(scratch))
