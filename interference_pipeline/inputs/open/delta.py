"""Delta tables. Where the files alone say what the rows are, they are read in place as a folder."""

import datetime as dt
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.locate.files import delta_paths, delta_table, has_opaque_files
from interference_pipeline.inputs.open import parquet
from interference_pipeline.inputs.open.concat import NO_PARTITION, partition_values
from interference_pipeline.inputs.open.request import Request
from interference_pipeline.inputs.table import Table, name_key


class DeltaVersion:
    """The latest version of a Delta table. Only its log is read until it is opened."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with delta_table(folder) as table:
            self._table, self._schema = table, pa.schema(table.schema().to_arrow())
            entries = pa.table(table.get_add_actions(flatten=True)).to_pylist()
            self._keys = table.metadata().partition_columns
            self._is_opaque = has_opaque_files(table)
        self._note = f"a Delta table, version {table.version()}"
        self._entries = {
            next((file for file in paths if file.exists()), paths[0]): entry
            for entry in entries
            if (paths := delta_paths(folder, entry["path"]))
        }
        self.files = sorted(self._entries)

    @property
    def reads_by_file(self) -> bool:
        """Whether each file has its own rows, and its folders spell the values of its partition."""

        def is_spelled(file: Path, key: str) -> bool:
            value, text = (
                self._entries[file].get(f"partition.{key}"),
                partition_values(file).get(key),
            )
            return text in NO_PARTITION if value is None else str(value) == text not in NO_PARTITION

        has_files = bool(self.files) and all(file.exists() for file in self.files)
        is_named = all(is_spelled(file, key) for file in self.files for key in self._keys)
        return has_files and is_named and not self._is_opaque

    def days_by_file(self, date: str) -> dict[Path, Window]:
        """The days in UTC that a column of times spans in each file, where the log records them."""
        name = next((n for n in self._schema.names if name_key(n) == name_key(date)), None)
        spans = {}
        for file, entry in self._entries.items():
            ends = [entry.get(f"{end}.{name}") for end in ("min", "max")]
            if all(isinstance(end, dt.date) for end in ends) and not entry.get(
                f"null_count.{name}"
            ):
                spans[file] = Window(*(dt.date(end.year, end.month, end.day) for end in ends))
        return spans

    def open_files(self, files: list[Path], request: Request) -> Table | None:
        """Open some of the files. None if a column that is needed is not in all of them."""
        name, scan_filter = str(self._folder), request.scan_filter
        model = parquet.open_arrow(name, self._schema.empty_table(), request)
        table = parquet.open_parquet_folder(name, files, request)
        own = {column.name: column for column in table.columns if not column.error}
        lacking = [column for column in model.columns if column.name not in own]
        needed: Collection[object] = [model.find(wanted) for wanted in request.wanted]
        also = scan_filter.also or (lambda _: False)
        if any(scan_filter.every_column or c in needed or also(c.name) for c in lacking):
            return None
        values = [
            f"{own[c.name].sql if c.name in own else 'null'}::{c.type}" for c in model.columns
        ]
        table = table.select(values, model.names, model.types)
        notes = [self._note, *table.notes]
        return replace(table, notes=notes, column_errors={}, zones=model.zones, cache=request.cache)

    def open_whole(self, request: Request) -> Table:
        """Have the Delta library read all the rows, and open a copy of them."""
        with delta_table(self._folder):
            rows = pa.RecordBatchReader.from_stream(self._table.scan())
            return parquet.open_stream(str(self._folder), rows, request, self._note)
