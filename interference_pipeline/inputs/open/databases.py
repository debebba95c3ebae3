"""A table or a query in a database: its columns, and statements about it that give a `Table`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import pyarrow as pa

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.locate.connections import Database
from interference_pipeline.inputs.locate.statements import Parameters
from interference_pipeline.inputs.open.parquet import open_stream
from interference_pipeline.inputs.open.request import Request
from interference_pipeline.inputs.open.timescales import (
    Timescale,
    Timestamps,
    scale_of_numbers,
    scale_of_texts,
)
from interference_pipeline.inputs.table import TIME_NAME, Column, Table, snake_case
from interference_pipeline.spec import ExposureSource, GraphSource

Kind = Literal[
    "text", "integer", "float", "double", "decimal", "boolean", "date", "timestamp", "timestamptz",
    "list", "dynamic",
]  # fmt: skip
"""What a column holds. In a `dynamic` one, as all of SQLite's are, each cell has its own type."""
NUMBER_KINDS = ("integer", "float", "double", "decimal")
TIME_KINDS = ("date", "timestamp", "timestamptz")
SAMPLED_DATES = 100


class RemoteTable:
    """A source's rows in an open database.

    Statements about it are written as `locate.statements` describes, with their users' values from
    `parameter`.
    """

    def __init__(self, database: Database, request: Request) -> None:
        self._database, self.request, source = database, request, request.source
        self.client, self.name, self.parameter = database.client, source.name, Parameters()
        self._query = database.query_of(source)
        describe = self.client.table_schema if source.table else self.client.query_schema
        self._schema = database.call(partial(describe, source.table or self._query))
        self.names: list[str] = self._schema.names
        self.kinds = [self._kind_of(at) for at in range(len(self.names))]
        types = [""] * len(self.names)
        self.outline = Table(self.name, source, self.names, types, [], "", request.scratch)
        """A table without rows, in which to find columns by name."""

    def stream(self, sql: str) -> pa.RecordBatchReader:
        """Run a query, which reads only the columns that it names."""
        used = sorted({int(at) for at in re.findall(r"\bc(\d+)\b", sql)}) or [0]
        columns = ", ".join(f"{self._column_sql(at)} AS c{at}" for at in used)
        table = self.request.source.table
        rows = self.client.table(table) if table else f"(\n{self._query}\n)"
        source = f"SELECT {columns} FROM {rows} AS t"
        return self._database.stream(
            self.client.dialect.translate(sql, source, self.parameter.values)
        )

    def run(self, sql: str) -> pa.Table:
        """Run a query, and read all its rows. Their columns' names are in lower case."""
        rows = self.stream(sql).read_all()
        return rows.rename_columns([name.lower() for name in rows.column_names])

    def value(self, at: int) -> str:
        """SQL for a column's value in a form that compares and groups as the reader's does."""
        if self.kinds[at] == "text":
            return f"exact_text(c{at})"
        if self.kinds[at] == "dynamic":
            return f"(c{at} collate binary)"
        # The driver gives money in cents, and as text it follows the server's locale.
        return f"exact_number(c{at})" if self._postgresql_type(at) == "money" else f"c{at}"

    def text(self, at: int) -> str:
        """SQL for a column as text that compares exactly, and is empty where it is NULL."""
        return f"coalesce(exact_text(c{at}), '')"

    def fetched(self, at: int, value: str) -> str:
        """SQL that sends a `value` of this column in a form that the driver keeps intact."""
        kind, text = self.kinds[at], f"cast({value} as text)"
        if kind == "dynamic":
            # The driver would go by the first cells' types, and a cast keeps only 15 digits.
            is_real = f"typeof({value}) = 'real'"
            return f"case when {is_real} then quote({value}) else coalesce({text}, '') end"
        if self._is_sent_as_digits(at):
            return text
        if kind in TIME_KINDS and self._postgresql_type(at):
            # The driver turns infinity into some other day.
            return f"case when not isfinite({value}) then '9999-12-31' else {value} end"
        return value

    def fetch_rows(self, condition: str = "true", limit: int | None = None) -> Table:
        """Copy the needed columns of the rows that meet a condition to scratch space."""
        columns = self.needed_columns()
        values = ", ".join(f"{self.fetched(at, self.value(at))} as v{at}" for at in columns)
        where = "" if condition == "true" else f" where {condition}"
        query = f"select {values} from source{where}{f' limit {limit}' if limit else ''}"
        return self.open(self.stream(query), columns)

    def open(
        self, rows: pa.RecordBatchReader, columns: Sequence[int], extra: Sequence[str] = ()
    ) -> Table:
        """Open rows that have the `fetched` values of some columns, and then the `extra` ones.

        The other columns keep their places, so that numbers still name columns rightly.
        """
        table = open_stream(self.name, rows, self.request, "a database")
        values, types = ["null::varchar"] * len(self.names), ["VARCHAR"] * len(self.names)
        for at, column in zip(columns, table.columns, strict=False):
            values[at], types[at] = column.sql, column.type
            if self._is_sent_as_digits(at):
                values[at], types[at] = _as_number(table, column)
        errors = {
            at: f"{self.name}: column {self.names[at]!r} was not fetched. Name it in the settings."
            for at in {*range(len(self.names))} - {*columns}
        }
        others: Mapping[str, str] = {n: f"c{at}" for at, n in enumerate(extra, len(columns))}
        table = table.select(values, self.names, types, extra=others)
        if extra:
            table.parts = [replace(part, place=lambda _: "one of its rows") for part in table.parts]
        return replace(table, column_errors=errors)

    def timescale(self, at: int) -> Timescale | None:
        """How the column writes its times, by its type or by a few of its values."""
        c, kind, origin = (
            f"c{at}",
            self.kinds[at],
            getattr(self.request.source, "seconds_since", None),
        )
        if kind in TIME_KINDS:
            return None if origin else Timestamps(c, kind)
        if kind not in (*NUMBER_KINDS, "text", "dynamic"):
            return None
        is_number = f"typeof({c}) in ('integer', 'real')" if kind == "dynamic" else kind != "text"
        has_value = f"{c} > 0" if kind in NUMBER_KINDS else f"cast({c} as text) <> ''"
        cells = self.run(
            f"select cast({c} as text) as cell, case when {is_number} then 1 else 0 end as "
            f"is_number from source where {has_value} limit {SAMPLED_DATES}"
        ).to_pylist()
        if numbers := [float(row["cell"]) for row in cells if row["is_number"]]:
            return scale_of_numbers(c, numbers, origin)
        if origin or kind in NUMBER_KINDS:
            return None
        column = c if kind == "dynamic" else f"cast({c} as text)"
        return scale_of_texts(column, [row["cell"] for row in cells])

    def needed_columns(self) -> list[int]:
        """The places of the columns that the request may read."""
        request, source, names = self.request, self.request.source, self.names
        if request.scan_filter.every_column:
            return list(range(len(names)))
        places = {column.index for name in request.wanted if (column := self.outline.find(name))}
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
        for at, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            if kind in TIME_KINDS or TIME_NAME.fullmatch(snake_case(name)):
                yield at
        if "dynamic" in self.kinds:
            values = ", ".join(self.text(at) for at in range(len(self.names)))
            for at, cells in enumerate(self.run(f"select {values} from source limit 100").columns):
                if any(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in cells.to_pylist()):
                    yield at

    def _column_sql(self, at: int) -> str:
        if self.names.count(name := self.names[at]) > 1:
            raise InputError(f"{self.name}: two columns are called {name!r}. Rename one with `as`.")
        return f"t.{self.client.dialect.quoted(name)}"

    def _kind_of(self, at: int) -> Kind:
        if self.client.dialect.name == "sqlite":
            return "dynamic"
        own_type = self._postgresql_type(at)
        if own_type in ("money", "numeric"):
            return "decimal"
        return "text" if own_type == "oid" else _kind_of_type(self._schema.types[at])

    def _is_sent_as_digits(self, at: int) -> bool:
        """Whether the column has decimals of a size that DuckDB's may not hold."""
        return self.kinds[at] == "decimal" and not pa.types.is_decimal128(self._schema.types[at])

    def _postgresql_type(self, at: int) -> str:
        return str((self._schema.field(at).metadata or {}).get(b"POSTGRESQL:type", b"").decode())


def _kind_of_type(dtype: pa.DataType) -> Kind:
    """Types that have no kind of their own, such as UUIDs and padded strings, are read as text."""
    if pa.types.is_list(dtype):
        is_plain = pa.types.is_string(dtype.value_type) or _kind_of_type(dtype.value_type) != "text"
        return "list" if is_plain else "text"
    if pa.types.is_timestamp(dtype):
        return "timestamptz" if dtype.tz else "timestamp"
    if pa.types.is_floating(dtype):
        return "double" if pa.types.is_float64(dtype) else "float"
    kinds: tuple[Kind, ...] = ("integer", "decimal", "boolean", "date")
    return next((kind for kind in kinds if getattr(pa.types, f"is_{kind}")(dtype)), "text")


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
