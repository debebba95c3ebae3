"""What PostgreSQL and SQLite share: an ADBC driver, with all work in one transaction."""

from typing import Any

import pyarrow as pa
from adbc_driver_manager import Error

from interference_pipeline.inputs.locate.clients.base import Client
from interference_pipeline.inputs.locate.statements import Statement


class AdbcClient(Client):
    """A client whose subclass calls `_start` with the driver's connection."""

    errors = (Error,)
    has_snapshot = has_indexes = True

    def _start(self, connection: Any, first_statement: str | None) -> None:
        self._connection, self._cursor = connection, connection.cursor()
        if first_statement:
            self.execute(Statement(first_statement))

    def query(self, statement: Statement) -> pa.RecordBatchReader:
        self.execute(statement)
        return self._cursor.fetch_record_batch()

    def execute(self, statement: Statement) -> None:
        self._cursor.execute(statement.sql, list(statement.values) or None)

    def commit(self) -> None:
        self._connection.commit()

    def cancel(self) -> None:
        self._cursor.adbc_cancel()

    def close(self) -> None:
        self._cursor.close()
        self._connection.close()
