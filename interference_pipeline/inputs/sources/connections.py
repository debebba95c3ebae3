"""A database through ADBC. Its URL is a secret, which no error carries out of this module."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote

import pyarrow as pa

from interference_pipeline.errors import (
    InputError,
    InterferenceError,
    is_interruption,
    missing_extra,
    out_of_room,
)

Value = TypeVar("Value")

KINDS = {"postgres": "postgresql"} | {
    kind: kind for kind in ("postgresql", "sqlite", "snowflake", "bigquery")
}
"""By a URL's scheme. Each kind names an extra, and its driver."""
DRIVERS_NOISE = (
    r"^[A-Z_]+: |\[(libpq|SQLite)\] |Failed to \w+ query: |ERROR: +"
    r"|(?s:\s*(Query was|\nquery:|LINE \d).*)"
)


@dataclass(frozen=True)
class Database:
    kind: str
    connection: Any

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

    def execute(self, statement: str) -> None:
        with self.connection.cursor() as cursor:
            cursor.execute(statement)

    def fetch(self, query: str) -> pa.Table:
        return self.stream(query, lambda rows: rows.read_all())

    def stream(self, query: str, consume: Callable[[pa.RecordBatchReader], Value]) -> Value:
        with self.connection.cursor() as cursor:
            return consume(cursor.execute(query).fetch_record_batch())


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
    connection = None
    try:
        with (connection := _connect(driver, kind, url.partition("://")[2], writes)):
            return _in_transaction(Database(kind, connection), work, writes)
    except InterferenceError:
        raise
    except (driver.Error, pa.ArrowException, OSError, ValueError) as error:
        if is_interruption(error):
            raise KeyboardInterrupt from None
        reason = _without_secrets(str(error), url, is_connected=connection is not None)
    # Raised out here, since Dagster would record the driver's error as this one's context.
    if connection is None:
        raise InputError(
            f"{name}: the database cannot be reached ({reason}). Check the URL in {variable}, and "
            "that the database is up."
        )
    if writes:
        raise InputError(
            f"{name}: it could not be written ({reason}), and is as it was. Check the connection "
            "and your right to write there, then run again."
        )
    raise out_of_room(OSError(reason)) or InputError(
        f"{name}: it cannot be read ({reason}). Nothing was stored. Check `table` or `query` and "
        "the connection, then run again."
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
        database.connection.commit()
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
