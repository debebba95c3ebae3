"""A user's table as something DuckDB can scan, with enough memory of its origin for a message."""

import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from interference_pipeline.errors import (
    InputError,
    InterferenceError,
    as_resource_error,
    n_of,
    preview,
    read_error,
    suggest,
)
from interference_pipeline.inputs.memory import Memory
from interference_pipeline.inputs.sql import cursor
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
    prepare: Callable[[], None] = lambda: None
    """Makes the copy that `scan` reads, if that was put off."""
    state: str = field(default_factory=lambda: uuid.uuid4().hex)
    """The same on another run only if the file is."""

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
    memory: Memory | None = None

    def among(self, parts: list[Part]) -> "Table":
        """The rows of some of its files. It shares this table's notes and doubts."""
        if len(parts) == len(self.parts) > 1:
            return self
        return replace(self, parts=parts, scan=union([part.scan for part in parts]))

    def head(self, rows: int) -> "Table":
        """Its first rows. With a memory they rest on the first files alone, which seldom change."""
        files, counting = 1 if self.memory else len(self.parts), "select count(*) as n from input"
        while True:
            first = self.among(self.parts[:files])
            head = replace(first, scan=f"from ({first.scan}) limit {rows}")
            if files >= len(self.parts) or head.ask(counting)[0]["n"] == rows:
                return head
            files *= 2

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
            (found,) = self.among([part]).ask(
                f"select n from (select row_number() over () as n, {condition} as met from input) "
                f"where met order by n limit 1 offset {row - 1}"
            )
            return part.place(found["n"])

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
            f"{self.name}: there is no column {name!r} among {preview(self.names, 20)}. Add it, or "
            "rename the one that holds it."
        )

    def run(self, query: str) -> pa.Table:
        """The result of a query in which this table is called `input`."""
        with self._asked(query) as found:
            return found.to_arrow_table()

    def batches(self, query: str) -> Iterator[pa.RecordBatch]:
        """The same, a part at a time."""
        with self._asked(query) as found:
            yield from found.to_arrow_reader(ROWS_PER_BATCH)

    def write(self, query: str, file: Path) -> None:
        """The same, as Parquet."""
        with self._asked(query) as found:
            found.write_parquet(str(file))

    def ask(self, query: str) -> list[dict[str, Any]]:
        """A few rows of plain values, which the memory keeps while the files stay as they are."""
        if not self.memory:
            return list(self.run(query).to_pylist())
        key = query, self.scan, [part.state for part in self.parts]
        return list(self.memory.recall(key, lambda: self.run(query).to_pylist()))

    @contextmanager
    def _asked(self, query: str) -> Iterator[duckdb.DuckDBPyRelation]:
        """Arrow passes an error in the query on as an OSError."""
        for part in self.parts:
            part.prepare()
        try:
            with cursor() as connection:
                yield connection.sql(over(self.scan, query))
        except (duckdb.Error, OSError) as error:
            raise self.fault(error) from None

    def fault(self, error: Exception) -> InterferenceError:
        if lack := as_resource_error(error):
            return lack
        for part in self.parts:
            part.find_fault()
        return read_error(self.name, error, "Check the file or export it again.")

    def first(self, condition: str, column: Column) -> tuple[str, str]:
        """The file and line of the first row that meets the condition, and its value there."""
        query = (
            f"select n, value from (select row_number() over () as n, {column.sql}::varchar as "
            f"value, {condition} as met from input) where met order by n limit 1"
        )
        for part in self.parts:
            for row in self.among([part]).ask(query):
                return f"{part.name}, {part.place(row['n'])}", (row["value"] or "")[:80]
        return self.name, ""

    def summary(self, rows: int, used: Sequence[Column]) -> str:
        columns = ", ".join(repr(c.name) if self.has_header else c.name for c in used)
        return (
            f"Read {self.name}: {n_of(rows, 'row')}; used columns {columns}; "
            f"{'; '.join(self.notes)}."
        )

    def _column(self, at: int) -> Column:
        return Column(self.names[at], at, self.types[at], self.faults.get(at))


def over(scan: str, query: str) -> str:
    return f"with input as not materialized ({scan}) {query}"


def union(scans: list[str]) -> str:
    """Nested by halves, since a flat union of a thousand files is too deep for DuckDB's parser."""
    half = len(scans) // 2
    return f"({union(scans[:half])}) union all ({union(scans[half:])})" if half else scans[0]
