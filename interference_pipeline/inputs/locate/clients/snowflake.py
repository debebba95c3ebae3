"""Snowflake, through its own Python connector."""

import base64
import json
import re
from itertools import chain
from typing import Any
from urllib.parse import parse_qsl, unquote

import pyarrow as pa
from snowflake import connector
from snowflake.connector.connection import DEFAULT_CONFIGURATION
from snowflake.connector.constants import FIELD_ID_TO_NAME

from interference_pipeline.inputs.locate.clients.base import Client, url_options, with_schema
from interference_pipeline.inputs.locate.statements import Dialect, Statement
from interference_pipeline.inputs.table import snake_case

TYPES = {
    "REAL": pa.float64(),
    "BOOLEAN": pa.bool_(),
    "DATE": pa.date32(),
    "TIMESTAMP_NTZ": pa.timestamp("us"),
    "TIMESTAMP_LTZ": pa.timestamp("us", "UTC"),
    "TIMESTAMP_TZ": pa.timestamp("us", "UTC"),
}
"""The Arrow types of Snowflake's. Fixed-point numbers have their own, and the rest are text."""
ROWS_PER_INSERT = 5_000
"""So many rows stay under the megabyte that Snowflake advises for a statement and its values."""


def connection_settings(address: str) -> dict[str, Any]:
    """Turn `USER:PASSWORD@ACCOUNT/DATABASE/SCHEMA?OPTIONS` into the connector's arguments.

    Options may be spelled as the connector or as the Go driver spells them. One that neither knows
    is a session parameter, as it is to the Go driver.
    """
    login, _, rest = address.partition("?")[0].rpartition("@")
    (user, _, password), (place, *names) = login.partition(":"), rest.split("/")
    parts = {"user": user, "password": password} | dict(
        zip(("database", "schema"), names, strict=False)
    )
    settings: dict[str, Any] = {key: unquote(value) for key, value in parts.items() if value}
    host, _, port = place.partition(":")
    if port or re.search(r"\.snowflakecomputing\.\w+$", host):
        settings |= {"host": host, "port": int(port or 443), "account": host.partition(".")[0]}
    elif host:
        settings["account"] = host
    session = {"TIMEZONE": "UTC", "QUERY_TAG": "interference-pipeline"}
    for name, text in parse_qsl(address.partition("?")[2]):
        if (key := snake_case(name)) == "private_key":
            settings[key] = base64.urlsafe_b64decode(text + "==")
        elif key in ("connection_name", "private_key_file", "private_key_file_pwd"):
            settings[key] = text
        elif key in DEFAULT_CONFIGURATION:
            settings[key] = _typed(text, DEFAULT_CONFIGURATION[key][1])
        else:
            session[name.upper()] = text
    return settings | {"session_parameters": session}


def _typed(text: str, kinds: Any) -> object:
    kinds = kinds if isinstance(kinds, tuple) else (kinds,)
    if bool in kinds:
        return {"true": True, "false": False}[text.lower()]
    return text if str in kinds else int(text) if int in kinds else float(text)


class Connection(Client):
    """A connection to `snowflake://USER@ACCOUNT/DATABASE/SCHEMA?warehouse=…`."""

    dialect = Dialect(
        "snowflake",
        "?",
        {
            "exact_text": "collate(cast({0} as varchar), '')",
            "exact_number": "cast({0} as number(38, 12))",
            "only_ascii": "regexp_like({0}, '[ -~]*')",
            "epoch_seconds": "date_part(epoch_second, {0})",
            "json_items": (
                "(select cast(value as varchar) as item from table(flatten(input => "
                "parse_json({0}))))"
            ),
        },
        parameter_bytes=8_000_000,
    )
    errors = (connector.Error,)

    def __init__(self, address: str, writes: bool) -> None:
        with url_options():
            settings = connection_settings(address)
        # At each sign-in the connector would ask the clouds' metadata servers where it is running.
        quiet = {"platform_detection_timeout_seconds": 0.0}
        quiet |= {"log_imported_packages_in_telemetry": False}
        fixed = {"paramstyle": "qmark", "arrow_number_to_decimal": True}
        self._connection = connector.connect(**quiet | settings | fixed)
        self._cursor = self._connection.cursor()

    def query(self, statement: Statement) -> pa.RecordBatchReader:
        self.execute(statement)
        tables = self._cursor.fetch_arrow_batches(force_microsecond_precision=True)
        batches = chain.from_iterable(table.to_batches() for table in tables)
        return with_schema(_arrow_schema(self._cursor.description), batches)

    def execute(self, statement: Statement) -> None:
        self._cursor.execute(statement.sql, list(statement.values) or None)

    def change_marker(self, query: str) -> object:
        """The last commit to each table or view that the query names."""
        from sqlglot import exp, parse_one
        from sqlglot.errors import SqlglotError

        try:
            tree = parse_one(query, read="snowflake")
        except SqlglotError:
            return None
        own_names = {part.alias_or_name.upper() for part in tree.find_all(exp.CTE)}
        tables = [t for t in tree.find_all(exp.Table) if t.db or t.name.upper() not in own_names]
        names = sorted({".".join(part.sql("snowflake") for part in t.parts) for t in tables})
        commit = "select cast(system$last_change_commit_time(?) as varchar)"
        return [self.fetch(commit, name)[0][0].as_py() for name in names]

    def name_parts(self, table: str) -> list[str]:
        """Snowflake stores unquoted names in capitals."""
        return (table.upper() if table.islower() else table).split(".")

    def start_replacing(self, table: str) -> str:
        # Creating anything, even the stage of a bulk load, would commit the deletion on its own.
        # So the table is created before this, and rows are sent as parameters.
        self.execute(Statement("begin"))
        return super().start_replacing(table)

    def insert(self, table: str, rows: pa.RecordBatch) -> None:
        cells = ", ".join(f"cast(value[{at}] as varchar)" for at in range(rows.num_columns))
        sql = (
            f"insert into {self.table(table)} select {cells} from table(flatten(input => "
            "parse_json(?)))"
        )
        for at in range(0, len(rows), ROWS_PER_INSERT):
            part = rows.slice(at, ROWS_PER_INSERT).to_pylist()
            self.execute(Statement(sql, [json.dumps([list(row.values()) for row in part])]))

    def commit(self) -> None:
        self.execute(Statement("commit"))

    def cancel(self) -> None:
        session = str(self._connection.session_id)
        self._connection.cursor().execute(f"select system$cancel_all_queries({int(session)})")

    def close(self) -> None:
        try:
            self.execute(Statement("rollback"))
        finally:
            self._connection.close()


def _arrow_schema(description: list[Any]) -> pa.Schema:
    """A result's types. The connector gives each batch the narrowest that its own values fit."""

    def arrow_type(column: Any) -> pa.DataType:
        if (name := FIELD_ID_TO_NAME[column.type_code]) == "FIXED":
            return pa.decimal128(38, column.scale or 0)
        return TYPES.get(name, pa.string())

    return pa.schema((column.name, arrow_type(column)) for column in description)
