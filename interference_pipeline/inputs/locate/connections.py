"""An open database. Its URL is a secret, which no error carries out of this module."""

import os
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, TypeVar
from urllib.parse import unquote

import pyarrow as pa

from interference_pipeline.errors import (
    InputError,
    InterferenceError,
    as_resource_error,
    is_interruption,
    missing_extra,
)
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.locate import clients
from interference_pipeline.inputs.locate.clients.base import Client
from interference_pipeline.inputs.locate.statements import Statement
from interference_pipeline.progress import statement_reviewer
from interference_pipeline.spec import Source

Value = TypeVar("Value")

DATABASE_KINDS = {"postgres": "postgresql"} | {
    kind: kind for kind in ("postgresql", "sqlite", "snowflake", "bigquery")
}
"""The kind of database for each URL scheme. A kind also names its extra and its client's module."""
CLOSING_SECONDS = 2
DRIVER_NOISE = (
    r"^[A-Z_]+: |\[(libpq|SQLite)\] |Failed to \w+ query: |ERROR: +"
    r"|(?s:\s*(Query was|\nquery:|LINE \d|\nLocation: ).*)"
)
"""A regex for the parts of a driver's error that tell the user nothing."""


class _TimedOut(Exception):
    """A call to the driver has passed its time limit."""


class Database:
    """A connection to the URL in an environment variable. The caller closes it.

    Every call to the `client` that may block goes through `call`, which gives it a time limit, lets
    Ctrl-C interrupt it, and words its errors. Those start with `name`.
    """

    def __init__(self, variable: str, name: str, *, writes: bool = False) -> None:
        self._variable, self._name, self._writes = variable, name, writes
        self._url = os.environ.get(variable, "").strip()
        self._last_call: Future[Any] | None = None
        self._is_connected = self._is_committing = False
        client = _client_type(self._url, variable, name)
        self._errors = (*client.errors, pa.ArrowException, OSError, ValueError)
        connect = partial(client, self._url.partition("://")[2], writes)
        self.client: Client = self.call(connect, limits.CONNECT_TIMEOUT)
        self._is_connected = True

    def call(
        self, call: Callable[[], Value], limit: limits.TimeLimit = limits.STATEMENT_TIMEOUT
    ) -> Value:
        """Make a call to the client."""
        # Recorded before the call starts, so that `close` knows of it whenever Ctrl-C comes.
        future: Future[Value] = Future()
        self._last_call = future
        try:
            return _wait_for(_in_background(call, future), limit)
        except InterferenceError:
            raise
        except _TimedOut as error:
            reason = str(error)
            cure = "Check that the database is up and not locked, or raise that limit"
        except self._errors as error:
            if is_interruption(error):
                raise KeyboardInterrupt from None
            reason, cure = _redact(str(error), self._url, is_connected=self._is_connected), ""
        # Raised out here, since Dagster would record the driver's error as this one's context.
        raise self._failure(reason, cure)

    def query_of(self, source: Source) -> str:
        """SQL, in the database's dialect, for all the rows of a source."""
        if source.table:
            return f"select * from {self.client.table(source.table)}"
        return re.sub(r";\s*(--[^\n']*\s*)*$", "", source.query or "")

    def stream(self, statement: Statement) -> pa.RecordBatchReader:
        """Run a query. Read its rows before the next statement; each batch has the time limit."""
        if review := statement_reviewer():
            size = self.call(partial(self.client.billed_bytes, statement))
            estimate = "" if size is None else f"\n-- It would read about {size / 1e9:,.2f} GB."
            review(f"-- {self._name}\n{statement.describe()}{estimate}")
        rows = self.call(partial(self.client.query, statement))
        batches = iter(lambda: self.call(partial(next, rows, None)), None)
        return pa.RecordBatchReader.from_batches(rows.schema, batches)

    def commit(self) -> None:
        """Commit. From here on, a failure may still have written the rows."""
        self._is_committing = True
        self.call(self.client.commit)

    def close(self) -> None:
        """Roll back what was not committed, first cancelling a stuck call if that can be done."""

        def release() -> None:
            if self._last_call and not (self._last_call.cancel() or self._last_call.done()):
                with suppress(Exception):
                    self.client.cancel()
                wait([self._last_call])
            self.client.close()

        wait([_in_background(release)], CLOSING_SECONDS)

    def _failure(self, reason: str, cure: str) -> InterferenceError:
        name = self._name
        if not self._is_connected:
            cure = cure or f"Check the URL in {self._variable}, and that the database is up"
            return InputError(f"{name}: the database cannot be reached ({reason}). {cure}.")
        if self._writes:
            cure = cure or (
                "Check the connection, that the columns' types can hold the values, and that your "
                "role may select, insert and delete rows there"
            )
            state = "may hold the old rows or the new" if self._is_committing else "is as it was"
            return InputError(
                f"{name}: it could not be written ({reason}), and {state}. {cure}, then run again."
            )
        cure = cure or "Check `table` or `query` and the connection"
        return as_resource_error(OSError(reason)) or InputError(
            f"{name}: it cannot be read ({reason}). Nothing was stored. {cure}, then run again."
        )


def _client_type(url: str, variable: str, name: str) -> type[Client]:
    if not url:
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
        client: type[Client] = import_module(f"{clients.__name__}.{kind}").Connection
    except ImportError:
        raise missing_extra(f"{name}: this database", kind) from None
    return client


def _redact(text: str, url: str, *, is_connected: bool) -> str:
    """Remove secrets from a driver's error.

    A driver that misreads a URL may quote part of a password as a host or a port. So until a
    connection is made, all quoted text and every fragment of a secret are removed too.
    """
    address = url.partition("://")[2]
    # An @ may be in the password, or else in an option.
    logins = (part.rpartition("@")[0] for part in (address, address.partition("?")[0]))
    passwords = [login.partition(":")[2] for login in logins]
    options = re.findall(r"(?i)[?&][^=&]*(?:pass|pwd|secret|token|key|cred)[^=&]*=([^&]*)", address)
    secrets = {form for secret in (*passwords, *options) for form in (secret, unquote(secret))}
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
