"""A database through ADBC. Its URL is a secret, which no error carries out of this module."""

import os
import re
from collections.abc import Callable, Sequence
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
from interference_pipeline.inputs.time_limits import ANSWERING, CONNECTING, BackgroundCall, TimedOut

Value = TypeVar("Value")

KINDS = {"postgres": "postgresql"} | {
    kind: kind for kind in ("postgresql", "sqlite", "snowflake", "bigquery")
}
"""By a URL's scheme. Each kind names an extra, and its driver."""
CLOSING_SECONDS = 2
DRIVERS_NOISE = (
    r"^[A-Z_]+: |\[(libpq|SQLite)\] |Failed to \w+ query: |ERROR: +"
    r"|(?s:\s*(Query was|\nquery:|LINE \d).*)"
)


class Database:
    """An open connection. Each call to the driver has a time limit, and can be interrupted."""

    def __init__(self, kind: str, connection: Any) -> None:
        self.kind, self._connection, self._cursor = kind, connection, connection.cursor()
        self._last_call: BackgroundCall[Any] | None = None
        self.is_committing = False
        """Once it is, a failure no longer shows that nothing was written."""

    @property
    def text_type(self) -> str:
        return "string" if self.kind == "bigquery" else "text"

    def quoted(self, name: str) -> str:
        if self.kind == "bigquery":
            return "`" + re.sub(r"[`\\]", r"\\\g<0>", name) + "`"
        return '"' + name.replace('"', '""') + '"'

    def name_parts(self, table: str) -> list[str]:
        """Of a name such as schema.table. Snowflake keeps in capitals what was typed without."""
        is_folded = self.kind == "snowflake" and table.islower()
        return (table.upper() if is_folded else table).split(".")

    def table(self, name: str) -> str:
        return ".".join(map(self.quoted, self.name_parts(name)))

    def execute(self, statement: str, parameters: Sequence[object] | None = None) -> None:
        self._call(partial(self._cursor.execute, statement, parameters))

    def fetch(self, query: str, parameters: Sequence[object] | None = None) -> pa.Table:
        return self.stream(query, parameters).read_all()

    def stream(
        self, query: str, parameters: Sequence[object] | None = None
    ) -> pa.RecordBatchReader:
        """The rows must be read before the next statement. The time limit is for each batch."""
        self.execute(query, parameters)
        rows = self._call(self._cursor.fetch_record_batch)
        batches = iter(lambda: self._call(partial(next, rows, None)), None)
        return pa.RecordBatchReader.from_batches(rows.schema, batches)

    def ingest(self, table: str, rows: pa.RecordBatch) -> None:
        own, *above = self.name_parts(table)[::-1]
        place = dict(zip(("db_schema_name", "catalog_name"), above, strict=False))
        self._call(partial(self._cursor.adbc_ingest, own, rows, mode="append", **place))

    def commit(self) -> None:
        self.is_committing = True
        self._call(self._connection.commit)

    def close(self) -> None:
        """What was not committed is rolled back. A call that is stuck is cancelled if it can be."""
        stuck = self._last_call if self._last_call and not self._last_call.is_done else None

        def release() -> None:
            if stuck:
                with suppress(Exception):
                    self._cursor.adbc_cancel()
                stuck.thread.join()
            self._cursor.close()
            self._connection.close()

        BackgroundCall(release).thread.join(CLOSING_SECONDS)

    def _call(self, call: Callable[[], Value]) -> Value:
        self._last_call = pending = BackgroundCall(call)
        return pending.result(ANSWERING)


def using(
    variable: str, name: str, work: Callable[[Database], Value], *, writes: bool = False
) -> Value:
    """`work` is one transaction, and read-only unless it `writes`. Messages start with `name`."""
    if not (url := os.environ.get(variable, "").strip()):
        raise InputError(
            f"{name}: the environment variable {variable} is not set. Set it to the database's "
            "URL, where the command or `interference ui` is started."
        )
    if not (kind := KINDS.get(re.split(r"[:+]", url)[0].lower())) or "://" not in url:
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
        with closing(database := Database(kind, BackgroundCall(connect).result(CONNECTING))):
            return _in_transaction(database, work, writes)
    except InterferenceError:
        raise
    except TimedOut as error:
        reason, cure = (
            str(error),
            "Check that the database is up and not locked, or raise that limit",
        )
    except (driver.Error, pa.ArrowException, OSError, ValueError) as error:
        if is_interruption(error):
            raise KeyboardInterrupt from None
        reason, cure = _without_secrets(str(error), url, is_connected=database is not None), ""
    # Raised out here, since Dagster would record the driver's error as this one's context.
    if database is None:
        cure = cure or f"Check the URL in {variable}, and that the database is up"
        raise InputError(f"{name}: the database cannot be reached ({reason}). {cure}.")
    if writes:
        cure = cure or (
            "Check the connection, that the columns' types can hold the values, and that your role "
            "may select, insert and delete rows there"
        )
        state = (
            "and may hold the old rows or the new" if database.is_committing else "and is as it was"
        )
        raise InputError(
            f"{name}: it could not be written ({reason}), {state}. {cure}, then run again."
        )
    cure = cure or "Check `table` or `query` and the connection"
    raise as_resource_error(OSError(reason)) or InputError(
        f"{name}: it cannot be read ({reason}). Nothing was stored. {cure}, then run again."
    )


def _connect(driver: Any, kind: str, address: str, writes: bool) -> Any:
    """`address` is the URL after its scheme."""
    if kind == "sqlite":
        # As SQLAlchemy has it, a path from the root follows a fourth slash. Three will do too.
        path = Path(address.removeprefix("/")).expanduser()
        if not path.exists() and Path(address).parent.is_dir() and address.count("/") > 1:
            path = Path(address)
        return driver.connect(f"{path.absolute().as_uri()}?mode={'rwc' if writes else 'ro'}")
    if kind == "bigquery":
        place, _, more = address.partition("?")
        options = dict(zip(("project_id", "dataset_id"), place.split("/"), strict=False))
        options |= dict(parse_qsl(more))
        named = {f"adbc.bigquery.sql.{key}": value for key, value in options.items() if value}
        return driver.connect(named, autocommit=not writes)
    return driver.connect(address if kind == "snowflake" else f"postgresql://{address}")


def _in_transaction(database: Database, work: Callable[[Database], Value], writes: bool) -> Value:
    if database.kind == "postgresql" and not writes:
        database.execute("set transaction isolation level repeatable read, read only")
    if database.kind == "sqlite":
        database.execute("pragma busy_timeout = 30000")
    done = work(database)
    if writes:
        database.commit()
    return done


def _without_secrets(text: str, url: str, *, is_connected: bool) -> str:
    """A driver that misreads a URL quotes bits of it, as a host or a port, so all bits go."""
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
    text = re.sub(DRIVERS_NOISE, "", text)
    return " ".join(text.split())[:300].rstrip(".")
