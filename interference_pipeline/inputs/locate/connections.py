"""A database through ADBC. Its URL is a secret, which no error carries out of this module."""

import os
import re
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote

import pyarrow as pa

from interference_pipeline.errors import (
    InputError,
    InterferenceError,
    as_resource_error,
    is_interruption,
    missing_extra,
)
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.sql import identifier

Value = TypeVar("Value")

DATABASE_KINDS = {"postgres": "postgresql"} | {
    kind: kind for kind in ("postgresql", "sqlite", "snowflake", "bigquery")
}
"""The kind of database for each URL scheme. A kind also names its extra and its driver."""
CLOSING_SECONDS = 2
DRIVER_NOISE = (
    r"^[A-Z_]+: |\[(libpq|SQLite)\] |Failed to \w+ query: |ERROR: +"
    r"|(?s:\s*(Query was|\nquery:|LINE \d).*)"
)
"""A regex for the parts of a driver's error that tell the user nothing."""


class _TimedOut(Exception):
    """A call to the driver has passed its time limit."""


class Database:
    """An open connection. Each call to the driver has a time limit, and can be interrupted."""

    def __init__(self, kind: str, connection: Any) -> None:
        self.kind, self._connection, self._cursor = kind, connection, connection.cursor()
        self._last_call: Future[Any] | None = None
        self.text_type = "string" if kind == "bigquery" else "text"
        self.is_committing = False
        """Whether the commit has begun, after which a failure may still have written the rows."""

    def quoted(self, name: str) -> str:
        """Quote a name as this database does."""
        if self.kind == "bigquery":
            return "`" + re.sub(r"[`\\]", r"\\\g<0>", name) + "`"
        return identifier(name)

    def name_parts(self, table: str) -> list[str]:
        """Split a name such as schema.table. Snowflake stores unquoted names in capitals."""
        is_folded = self.kind == "snowflake" and table.islower()
        return (table.upper() if is_folded else table).split(".")

    def table(self, name: str) -> str:
        """Quote each part of a table's name."""
        return ".".join(map(self.quoted, self.name_parts(name)))

    def execute(self, statement: str, parameters: Sequence[object] | None = None) -> None:
        self._call(partial(self._cursor.execute, statement, parameters))

    def fetch(self, query: str, parameters: Sequence[object] | None = None) -> pa.Table:
        return self.stream(query, parameters).read_all()

    def stream(
        self, query: str, parameters: Sequence[object] | None = None
    ) -> pa.RecordBatchReader:
        """Run a query. Read its rows before the next statement; each batch has the time limit."""
        self.execute(query, parameters)
        rows = self._call(self._cursor.fetch_record_batch)
        batches = iter(lambda: self._call(partial(next, rows, None)), None)
        return pa.RecordBatchReader.from_batches(rows.schema, batches)

    def ingest(self, table: str, rows: pa.RecordBatch) -> None:
        """Append rows to a table."""
        name, *qualifiers = self.name_parts(table)[::-1]
        place = dict(zip(("db_schema_name", "catalog_name"), qualifiers, strict=False))
        self._call(partial(self._cursor.adbc_ingest, name, rows, mode="append", **place))

    def commit(self) -> None:
        self.is_committing = True
        self._call(self._connection.commit)

    def close(self) -> None:
        """Roll back what was not committed, first cancelling a stuck call if that can be done."""

        def release() -> None:
            if self._last_call and not (self._last_call.cancel() or self._last_call.done()):
                with suppress(Exception):
                    self._cursor.adbc_cancel()
                wait([self._last_call])
            self._cursor.close()
            self._connection.close()

        wait([_in_background(release)], CLOSING_SECONDS)

    def _call(self, call: Callable[[], Value]) -> Value:
        # Recorded before the call starts, so that `close` knows of it whenever Ctrl-C comes.
        future: Future[Value] = Future()
        self._last_call = future
        return _wait_for(_in_background(call, future), limits.STATEMENT_TIMEOUT)


def run_transaction(
    variable: str, name: str, work: Callable[[Database], Value], *, writes: bool = False
) -> Value:
    """Connect to the URL in an environment variable, and do `work` in one transaction.

    The transaction is read-only unless it `writes`. Error messages start with `name`.
    """
    if not (url := os.environ.get(variable, "").strip()):
        raise InputError(
            f"{name}: the environment variable {variable} is not set. Set it to the database's "
            "URL, where the command or `interference ui` is started."
        )
    if not (kind := DATABASE_KINDS.get(re.split(r"[:+]", url)[0].lower())) or "://" not in url:
        raise InputError(
            f"{name}: {variable} must hold a URL that starts with postgresql://, sqlite:///, "
            "snowflake:// or bigquery://. Correct it."
        )
    try:
        driver = import_module(f"adbc_driver_{kind}.dbapi")
    except ImportError:
        raise missing_extra(f"{name}: this database", kind) from None
    database, connect = None, partial(_connect, driver, kind, url.partition("://")[2], writes)
    try:
        connection = _wait_for(_in_background(connect), limits.CONNECT_TIMEOUT)
        with closing(database := Database(kind, connection)):
            return _in_transaction(database, work, writes)
    except InterferenceError:
        raise
    except _TimedOut as error:
        reason = str(error)
        cure = "Check that the database is up and not locked, or raise that limit"
    except (driver.Error, pa.ArrowException, OSError, ValueError) as error:
        if is_interruption(error):
            raise KeyboardInterrupt from None
        reason, cure = _redact(str(error), url, is_connected=database is not None), ""
    # Raised out here, since Dagster would record the driver's error as this one's context.
    if database is None:
        cure = cure or f"Check the URL in {variable}, and that the database is up"
        raise InputError(f"{name}: the database cannot be reached ({reason}). {cure}.")
    if writes:
        cure = cure or (
            "Check the connection, that the columns' types can hold the values, and that your role "
            "may select, insert and delete rows there"
        )
        state = "may hold the old rows or the new" if database.is_committing else "is as it was"
        raise InputError(
            f"{name}: it could not be written ({reason}), and {state}. {cure}, then run again."
        )
    cure = cure or "Check `table` or `query` and the connection"
    raise as_resource_error(OSError(reason)) or InputError(
        f"{name}: it cannot be read ({reason}). Nothing was stored. {cure}, then run again."
    )


def _connect(driver: Any, kind: str, address: str, writes: bool) -> Any:
    """Open the driver's connection. `address` is the URL after its scheme."""
    if kind == "sqlite":
        # As SQLAlchemy has it, a path from the root follows a fourth slash. Three will do too.
        path = Path(address.removeprefix("/")).expanduser()
        if not path.exists() and Path(address).parent.is_dir() and address.count("/") > 1:
            path = Path(address)
        return driver.connect(f"{path.absolute().as_uri()}?mode={'rwc' if writes else 'ro'}")
    if kind == "bigquery":
        place, _, query = address.partition("?")
        options = dict(zip(("project_id", "dataset_id"), place.split("/"), strict=False))
        options |= dict(parse_qsl(query))
        settings = {f"adbc.bigquery.sql.{key}": value for key, value in options.items() if value}
        return driver.connect(settings, autocommit=not writes)
    return driver.connect(address if kind == "snowflake" else f"postgresql://{address}")


def _in_transaction(database: Database, work: Callable[[Database], Value], writes: bool) -> Value:
    if database.kind == "postgresql" and not writes:
        database.execute("set transaction isolation level repeatable read, read only")
    if database.kind == "sqlite":
        database.execute("pragma busy_timeout = 30000")
    value = work(database)
    if writes:
        database.commit()
    return value


def _redact(text: str, url: str, *, is_connected: bool) -> str:
    """Remove secrets from a driver's error.

    A driver that misreads a URL may quote part of a password as a host or a port. So until a
    connection is made, all quoted text and every fragment of a secret are removed too.
    """
    address = url.partition("://")[2]
    password = address.rpartition("@")[0].partition(":")[2]
    options = re.findall(r"(?i)[?&][^=&]*(?:pass|secret|token|key|cred)[^=&]*=([^&]*)", address)
    secrets = {form for secret in (password, *options) for form in (secret, unquote(secret))}
    text = text.replace(url, "…")
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", "…", text)
    if not is_connected:
        text = re.sub(r'"[^"\n]*"', '"…"', text)
        for bit in {bit for secret in secrets for bit in re.findall(r"[^\W_]{3,}", secret)}:
            text = text.replace(bit, "…")
    text = re.sub(DRIVER_NOISE, "", text)
    return " ".join(text.split())[:300].rstrip(".")


def _in_background(call: Callable[[], Value], future: Future[Value] | None = None) -> Future[Value]:
    """Start a call in a thread of its own, since native code that blocks ignores Ctrl-C.

    The thread is a daemon, so the process can exit while the call is still stuck.
    """
    future = future or Future()

    def run() -> None:
        try:
            if future.set_running_or_notify_cancel():
                future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _wait_for(future: Future[Value], limit: limits.TimeLimit) -> Value:
    """Wait for a call's value or error, but no longer than the limit."""
    if not wait([future], min(limit.seconds, limits.MAX_SECONDS)).done:
        raise _TimedOut(
            f"the database gave no answer in {limit.seconds:g} seconds, the limit that "
            f"{limit.variable} sets"
        )
    return future.result()
