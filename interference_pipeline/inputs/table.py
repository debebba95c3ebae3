"""A user's table as something DuckDB can scan, with enough memory of its origin for a message."""

import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Protocol

import duckdb
import pyarrow as pa

from interference_pipeline.errors import (
    InputError,
    InterferenceError,
    count,
    out_of_room,
    some,
    suggest,
    unreadable,
)
from interference_pipeline.inputs.sql import connect, cursor
from interference_pipeline.spec import Source

ROWS_PER_BATCH = 500_000
EXACT_UP_TO = {"FLOAT": 2**24, "DOUBLE": 2**53}
INDEX_COLUMN = re.compile(r"|Unnamed: \d+|__index_level_\d+__")


def plain_name(name: str) -> str:
    return re.sub(r"[\s_#%-]", "", name).casefold()


@dataclass(frozen=True)
class Part:
    """One file of a table."""

    name: str
    scan: str
    place: Callable[[int], str] = "row {:,}".format
    """Where the n-th row is, in the words of the format."""
    find_fault: Callable[[], None] = lambda: None
    """Raises an error with the line, if the file is malformed."""
    pieces: Callable[[], list[str]] | None = None
    """Scans of stretches of the file, which different machines can read."""

    def under(self, query: Callable[[str], str]) -> "Part":
        """`query` makes a scan of a scan."""
        pieces = self.pieces
        stretches = (lambda: [query(piece) for piece in pieces()]) if pieces else None
        return replace(self, scan=query(self.scan), pieces=stretches)


@dataclass(frozen=True)
class Column:
    name: str
    at: int
    type: str
    fault: str | None = None
    """Why it cannot be used, such as that some file lacks it. That is an error only once it is."""

    @property
    def sql(self) -> str:
        if self.fault:
            raise InputError(self.fault)
        return f"c{self.at}"


@dataclass
class Table:
    """Scans call their columns c0, c1, …, so that users' names stay out of queries."""

    name: str
    source: Source
    names: list[str]
    types: list[str]
    parts: list[Part]
    scan: str
    scratch: Path
    notes: list[str] = field(default_factory=list)
    has_header: bool = True
    delimiter: str | None = None
    units: pa.Array | None = None
    """Graph formats can list units that have no edge."""
    zones: dict[str, str] = field(default_factory=dict)
    """By name, the time zones that columns of instants were written in."""
    faults: dict[int, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    """What may have been misread. These are stored, and so name no path or line."""
    is_empty: bool = False
    """Whether it is known to have no rows."""
    has_loose_quotes: bool = False
    """Whether quotes were taken as plain text without the user's word."""
    id_decimal: str | None = None
    """If its ids are numbers that a tool has formatted, the mark that would start decimals."""

    def selecting(self, values: Sequence[str], names: list[str], types: list[str]) -> "Table":
        """The same rows, with these expressions for columns."""
        columns = ", ".join(f"{value} as c{at}" for at, value in enumerate(values))

        def query(scan: str) -> str:
            return f"select {columns} from ({scan})"

        parts = [part.under(query) for part in self.parts]
        return replace(self, names=names, types=types, parts=parts, scan=query(self.scan))

    def filtered(self, condition: str) -> "Table":
        """The rows that meet it. Messages still name their places among all rows."""

        def query(scan: str) -> str:
            return f"from ({scan}) where {condition}"

        def place(part: Part, row: int) -> str:
            found = self.run(
                f"select n from (select row_number() over () as n, {condition} as met from input) "
                f"where met order by n limit 1 offset {row - 1}",
                part.scan,
            )
            return part.place(found["n"][0].as_py())

        parts = [replace(part.under(query), place=partial(place, part)) for part in self.parts]
        return replace(self, parts=parts, scan=query(self.scan))

    def warnings(self, subject: str | None = None) -> list[str]:
        """Its doubts, each under its name or the `subject`."""
        return [f"{subject or self.name}: {doubt}" for doubt in dict.fromkeys(self.doubts)]

    @property
    def columns(self) -> list[Column]:
        return [self._column(at) for at in range(len(self.names))]

    @property
    def data_columns(self) -> list[Column]:
        """Without pandas' or R's unnamed index."""
        return [c for c in self.columns if not INDEX_COLUMN.fullmatch(c.name)] or self.columns

    def find(self, name: str) -> Column | None:
        """By name, then regardless of case and spacing, then by position from 1."""
        for key in (str, plain_name):
            matches = [at for at, own in enumerate(self.names) if key(own) == key(name)]
            if len(matches) > 1:
                raise InputError(
                    f"{self.name}: columns {matches[0] + 1} and {matches[1] + 1} are both called "
                    f"{name!r}. Rename one, or give the column's number in place of its name."
                )
            if matches:
                return self._column(matches[0])
        in_range = name.isdecimal() and 1 <= int(name) <= len(self.names)
        return self._column(int(name) - 1) if in_range else None

    def column(self, name: str, setting: str | None = None) -> Column:
        if found := self.find(name):
            return found
        cure = suggest(name, self.names)
        if not self.has_header:
            cure = (
                "The file seems to have no header: give the column's number, or set `header: true`."
            )
        purpose = f" for `{setting}`" if setting else ""
        raise InputError(f"{self.name}: there is no column {name!r}{purpose}. {cure}")

    def required(self, name: str) -> Column:
        """A column whose name no setting can change."""
        if found := self.find(name):
            return found
        raise InputError(
            f"{self.name}: there is no column {name!r} among {some(self.names, 20)}. Add it, or "
            "rename the one that holds it."
        )

    def run(self, query: str, scan: str | None = None) -> pa.Table:
        """The result of a query in which this table is called `input`."""
        with self._connected(cursor) as connection:
            return connection.sql(over(scan or self.scan, query)).to_arrow_table()

    def batches(self, query: str) -> Iterator[pa.RecordBatch]:
        """The same, a part at a time and in no set order."""
        with self._connected(connect) as connection:
            connection.execute("set preserve_insertion_order = false")
            yield from connection.sql(over(self.scan, query)).to_arrow_reader(ROWS_PER_BATCH)

    @contextmanager
    def _connected(
        self, opened: Callable[[Path], duckdb.DuckDBPyConnection]
    ) -> Iterator[duckdb.DuckDBPyConnection]:
        """Arrow passes an error in the query on as an OSError."""
        try:
            with opened(self.scratch / uuid.uuid4().hex) as connection:
                yield connection
        except (duckdb.Error, OSError) as error:
            raise self.fault(error) from None

    def fault(self, error: Exception) -> InterferenceError:
        if lack := out_of_room(error):
            return lack
        for part in self.parts:
            part.find_fault()
        return unreadable(self.name, error, "Check the file or export it again.")

    def first(self, condition: str, column: Column) -> tuple[str, str]:
        """The file and line of the first row that meets the condition, and its value there."""
        query = (
            f"select n, value from (select row_number() over () as n, {column.sql}::varchar as "
            f"value, {condition} as met from input) where met order by n limit 1"
        )
        for part in self.parts:
            for row in self.run(query, part.scan).to_pylist():
                return f"{part.name}, {part.place(row['n'])}", (row["value"] or "")[:80]
        return self.name, ""

    def summary(self, rows: int, used: Sequence[Column]) -> str:
        columns = ", ".join(repr(c.name) if self.has_header else c.name for c in used)
        return (
            f"Read {self.name}: {count(rows, 'row')}; used columns {columns}; "
            f"{'; '.join(self.notes)}."
        )

    def _column(self, at: int) -> Column:
        return Column(self.names[at], at, self.types[at], self.faults.get(at))


def over(scan: str, query: str) -> str:
    return f"with input as not materialized ({scan}) {query}"


class Totals(Protocol):
    """Runs a query that groups by the given keys and whose other columns are counts or sums.

    Such a query can run on pieces of the table and be added up, which is all that Spark needs.
    With `distinct` it also groups by that column, and each total becomes the number of that
    column's values for which it is above 0.
    """

    def __call__(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table: ...


def local_totals(
    table: Table, query: str, keys: Sequence[str], distinct: str | None = None
) -> pa.Table:
    if not distinct:
        return table.run(query)
    grouped = ", ".join(keys)
    counts = f"count_if(columns(* exclude ({grouped}, {distinct})) > 0)::bigint"
    return table.run(f"select {grouped}, {counts} from ({query}) group by {grouped}")
