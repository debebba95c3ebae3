"""What the rest of the package needs from a database's own library."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import pyarrow as pa

from interference_pipeline.inputs.locate.statements import Dialect, Statement


class Client(ABC):
    """A connection. Its calls may block and may raise errors that hold secrets; see `Database`."""

    dialect: ClassVar[Dialect]
    errors: ClassVar[tuple[type[Exception], ...]]
    """What the library raises."""
    has_snapshot: ClassVar[bool] = False
    """Whether all of a connection's statements see the same rows."""
    has_indexes: ClassVar[bool] = False
    text_type: ClassVar[str] = "text"

    @abstractmethod
    def __init__(self, address: str, writes: bool) -> None:
        """Connect. `address` is the URL after its scheme."""

    @abstractmethod
    def query(self, statement: Statement) -> pa.RecordBatchReader:
        """Run a query. Its rows are read before the next statement runs."""

    @abstractmethod
    def execute(self, statement: Statement) -> None:
        """Run a statement that gives no rows."""

    @abstractmethod
    def change_marker(self, query: str) -> object:
        """A JSON value that changes when the query's tables do, found without reading rows."""

    @abstractmethod
    def insert(self, table: str, rows: pa.RecordBatch) -> None:
        """Append rows to a table, which `start_replacing` named."""

    @abstractmethod
    def commit(self) -> None:
        """Let readers see the new rows in place of the old, all at once."""

    @abstractmethod
    def cancel(self) -> None:
        """Stop the statement that another thread is waiting for."""

    @abstractmethod
    def close(self) -> None:
        """Disconnect, and discard what was not committed."""

    def query_schema(self, query: str) -> pa.Schema:
        """The columns of a query's result, found without reading rows."""
        return self.fetch(f"select * from (\n{query}\n) as q limit 0").schema

    def table_schema(self, table: str) -> pa.Schema:
        """The columns of a table or a view."""
        return self.query_schema(f"select * from {self.table(table)}")

    def billed_bytes(self, statement: Statement) -> int | None:
        """How much the database expects the statement to read, if it charges by that."""
        return None

    def name_parts(self, table: str) -> list[str]:
        """Split a name such as schema.table."""
        return table.split(".")

    def table(self, name: str) -> str:
        """Quote each part of a table's name."""
        return ".".join(map(self.dialect.quoted, self.name_parts(name)))

    def create_table(self, table: str, columns: str) -> None:
        """Create a table with these column definitions, unless it exists."""
        self.execute(Statement(f"create table if not exists {self.table(table)} ({columns})"))

    def start_replacing(self, table: str) -> str:
        """Start to replace a table's rows, and name the empty table that takes the new ones."""
        self.execute(Statement(f"delete from {self.table(table)} where true"))
        return table

    def fetch(self, sql: str, *values: str) -> pa.Table:
        """Run a query in the database's own dialect, and read all its rows."""
        return self.query(Statement(sql, values)).read_all()


def with_schema(schema: pa.Schema, batches: Iterator[pa.RecordBatch]) -> pa.RecordBatchReader:
    """Stream batches as one schema, although a library may give each batch types of its own."""

    def converted(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = [
            column.cast(kind, safe=not pa.types.is_timestamp(kind))
            for column, kind in zip(batch.columns, schema.types, strict=True)
        ]
        return pa.RecordBatch.from_arrays(columns, schema=schema)

    return pa.RecordBatchReader.from_batches(schema, map(converted, filter(len, batches)))


@contextmanager
def url_options() -> Iterator[None]:
    """Report a URL's unusable option without repeating it, as it may be a secret."""
    try:
        yield
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            "an option of the URL is missing, or has a value of the wrong form"
        ) from None
