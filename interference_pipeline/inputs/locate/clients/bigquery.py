"""BigQuery, through Google's own Python client."""

import datetime as dt
import io
import json
import uuid
from itertools import chain, islice
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

import google.auth
import pyarrow as pa
from google.api_core.exceptions import BadRequest, GoogleAPIError, PermissionDenied
from google.auth.exceptions import GoogleAuthError
from google.cloud import bigquery, bigquery_storage
from google.oauth2.credentials import Credentials

from interference_pipeline.inputs.locate.clients.base import Client, url_options, with_schema
from interference_pipeline.inputs.locate.statements import Dialect, Statement

TYPES = {
    "INTEGER": pa.int64(),
    "FLOAT": pa.float64(),
    "NUMERIC": pa.decimal128(38, 9),
    "BIGNUMERIC": pa.decimal256(76, 38),
    "BOOLEAN": pa.bool_(),
    "DATE": pa.date32(),
    "DATETIME": pa.timestamp("us"),
    "TIMESTAMP": pa.timestamp("us", "UTC"),
}
"""The Arrow types of BigQuery's. The rest are text."""
PARAMETER_TYPES = {str: "STRING", int: "INT64", float: "FLOAT64"}
SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
TOKEN_URL = "https://oauth2.googleapis.com/token"


def find_credentials(options: dict[str, str]) -> Any:
    """The credentials that a URL's options give, or None for the application's default ones."""
    if token := options.get("access_token"):
        return Credentials(token)
    if token := options.get("auth.refresh_token"):
        app = {key: options[f"auth.{key}"] for key in ("client_id", "client_secret")}
        return Credentials(None, token, token_uri=TOKEN_URL, **app)
    if text := options.get("credentials_file") or options.get("auth_credentials"):
        key = json.loads(text if text.lstrip().startswith("{") else Path(text).read_text("utf-8"))
        return google.auth.load_credentials_from_dict(key, SCOPES)[0]
    return None


class Connection(Client):
    """A connection to `bigquery://PROJECT/DATASET`. The project is the one that pays."""

    dialect = Dialect(
        "bigquery",
        "@p{}",
        {
            "exact_text": "collate(cast({0} as string), '')",
            "exact_number": "cast({0} as bignumeric)",
            "epoch_seconds": "unix_seconds(cast({0} as timestamp))",
            "json_items": "(select item from unnest(json_value_array({0})) as item)",
            "round_to_even": (
                "cast(({0}) + cast(6755399441055744 as float64) - 6755399441055744 as int64)"
            ),
            "infinity": "cast('inf' as float64)",
            "only_ascii": "(byte_length({0}) = length({0}))",
        },
        parameter_bytes=5_000_000,
    )
    errors = (GoogleAPIError, GoogleAuthError)
    text_type = "string"

    def __init__(self, address: str, writes: bool) -> None:
        place, _, query = address.partition("?")
        options = dict(zip(("project_id", "dataset_id"), place.split("/"), strict=False))
        options |= dict(parse_qsl(query))
        self._endpoint = options.get("endpoint")
        with url_options():
            credentials = find_credentials(options)
            limit = options.get("maximum_bytes_billed") or options.get("query.max_bytes_billed")
            self._settings: dict[str, Any] = {"maximum_bytes_billed": int(limit)} if limit else {}
        self._credentials = credentials or google.auth.default(SCOPES)[0]
        self._client = bigquery.Client(
            options.get("project_id") or None,
            self._credentials,
            location=options.get("location"),
            client_options={"api_endpoint": self._endpoint} if self._endpoint else None,
        )
        self._dataset = options.get("dataset_id")
        if self._dataset:
            self._settings["default_dataset"] = f"{self._client.project}.{self._dataset}"
        self._job: Any = None
        self._replacing: tuple[str, bigquery.Table] | None = None
        """The table whose rows are being replaced, and the staging table that has the new ones."""

    def _submit(self, statement: Statement, *, dry_run: bool = False) -> Any:
        parameters = [
            bigquery.ScalarQueryParameter(f"p{number}", PARAMETER_TYPES[type(value)], value)
            for number, value in enumerate(statement.values, 1)
        ]
        settings = self._settings | {"dry_run": dry_run, "query_parameters": parameters}
        self._job = self._client.query(statement.sql, bigquery.QueryJobConfig(**settings))
        return self._job

    def query(self, statement: Statement) -> pa.RecordBatchReader:
        job = self._submit(statement)
        rows = job.result()
        try:
            # The Storage API is much faster for a large result, but needs a permission of its own.
            batches = rows.to_arrow_iterable(bqstorage_client=self._storage_client())
            batches = chain(list(islice(batches, 1)), batches)
        except PermissionDenied:
            batches = job.result().to_arrow_iterable()
        return with_schema(_arrow_schema(rows.schema), batches)

    def _storage_client(self) -> Any:
        if self._endpoint:
            return None
        return bigquery_storage.BigQueryReadClient(credentials=self._credentials)

    def execute(self, statement: Statement) -> None:
        self._submit(statement).result()

    def _dry_run(self, query: str) -> Any:
        """Plan a query. `where false` is for tables that refuse a query without a filter."""
        return self._submit(Statement(f"select * from (\n{query}\n) where false"), dry_run=True)

    def query_schema(self, query: str) -> pa.Schema:
        return _arrow_schema(self._dry_run(query).schema)

    def table_schema(self, table: str) -> pa.Schema:
        return _arrow_schema(self._client.get_table(self._full_name(table)).schema)

    def billed_bytes(self, statement: Statement) -> int | None:
        return int(self._submit(statement, dry_run=True).total_bytes_processed or 0)

    def change_marker(self, query: str) -> object:
        """When each table that the query reads was last written, and its numbers of rows."""
        try:
            plan = self._submit(Statement(query), dry_run=True)
        except BadRequest:
            plan = self._dry_run(query)
        tables = map(self._client.get_table, sorted(plan.referenced_tables, key=str))
        return [
            [str(t.modified), t.num_rows, t.streaming_buffer and t.streaming_buffer.estimated_rows]
            for t in tables
        ]

    def _full_name(self, table: str) -> str:
        parts = self.name_parts(table)
        return ".".join([self._client.project, self._dataset or ""][: 3 - len(parts)] + parts)

    def start_replacing(self, table: str) -> str:
        """A load job cannot join a transaction, so the rows go to a table beside the real one."""
        name = f"{table}_staging_{uuid.uuid4().hex[:8]}"
        schema = self._client.get_table(self._full_name(table)).schema
        staging = bigquery.Table(self._full_name(name), schema)
        # If this process is killed, BigQuery removes the table itself.
        staging.expires = dt.datetime.now(dt.UTC) + dt.timedelta(days=1)
        self._replacing = table, self._client.create_table(staging)
        return name

    def insert(self, table: str, rows: pa.RecordBatch) -> None:
        lines = io.BytesIO("\n".join(map(json.dumps, rows.to_pylist())).encode())
        settings = bigquery.LoadJobConfig(
            source_format="NEWLINE_DELIMITED_JSON", write_disposition="WRITE_APPEND"
        )
        name = self._full_name(table)
        self._job = self._client.load_table_from_file(lines, name, job_config=settings)
        self._job.result()

    def commit(self) -> None:
        """Swap the rows by one MERGE, which is atomic and keeps the table and its grants."""
        if not self._replacing:
            return
        table, staging = self._replacing
        names = [self.dialect.quoted(field.name) for field in staging.schema]
        new_rows = self.table(f"{staging.project}.{staging.dataset_id}.{staging.table_id}")
        merge = (
            f"merge into {self.table(self._full_name(table))} as served using {new_rows} as staged "
            f"on false when not matched then insert ({', '.join(names)}) values "
            f"({', '.join(f'staged.{name}' for name in names)}) "
            "when not matched by source then delete"
        )
        self.execute(Statement(merge))

    def cancel(self) -> None:
        if self._job:
            self._job.cancel()

    def close(self) -> None:
        if self._replacing:
            self._client.delete_table(self._replacing[1], not_found_ok=True)
        self._client.close()


def _arrow_schema(fields: list[bigquery.SchemaField]) -> pa.Schema:
    def arrow_type(field: bigquery.SchemaField) -> pa.DataType:
        kind = TYPES.get(field.field_type, pa.string())
        return pa.list_(kind) if field.mode == "REPEATED" else kind

    return pa.schema((field.name, arrow_type(field)) for field in fields)
