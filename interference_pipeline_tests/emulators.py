"""Snowflake's and BigQuery's emulators, each in a process of its own on loopback.

Both are DuckDB behind the vendor's HTTP protocol. Run as a module, this starts one of them.
"""

import io
import socket
import subprocess
import sys
import time
import uuid
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from interference_pipeline.inputs.locate.connections import Database
from interference_pipeline.inputs.locate.statements import Statement
from interference_pipeline_tests.servers import free_port, needs

TOKEN = "made-up-token-Vb71"
SNOWFLAKE_TYPES = {
    "int64": "number(38, 0)",
    "double": "float",
    "bool": "boolean",
    "date32[day]": "date",
}


def serve_snowflake(port):
    import fakesnow.server
    import fakesnow.transforms
    import uvicorn

    # This rewrite makes every LTRIM and RTRIM a plain TRIM, and drops the characters to remove.
    fakesnow.transforms.trim_cast_varchar = lambda expression: expression
    uvicorn.run(fakesnow.server.app, host="127.0.0.1", port=port, log_level="critical")


def serve_bigquery(port):
    from bqemulator.config import Settings
    from bqemulator.server import run_forever
    from bqemulator.storage.engine import DuckDBEngine

    # It would download DuckDB's extensions for geography and Avro, which no test uses.
    DuckDBEngine._load_spatial = lambda self: None
    run_forever(Settings(rest_port=port, grpc_port=0, enable_format_extensions=False))


@contextmanager
def emulator(name, package):
    needs(find_spec(package), package)
    line = [sys.executable, "-m", __name__, name, str(port := free_port())]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            assert process.poll() is None, f"{package} did not start"
            yield port
        finally:
            process.kill()


@dataclass
class Warehouse:
    """The product finds it under the variable WAREHOUSE_URL. See `servers.Database`."""

    url: str

    def connect(self):
        return closing(Database("WAREHOUSE_URL", "the test's own connection", writes=True))

    def run(self, *statements):
        with self.connect() as database:
            for statement in statements:
                database.client.execute(Statement(statement))

    def rows(self, query):
        with self.connect() as database:
            columns = database.client.fetch(query).columns
        return list(zip(*(column.to_pylist() for column in columns), strict=True))

    def load(self, table, frame):
        rows = pa.Table.from_pandas(frame, preserve_index=False)
        with self.connect() as database:
            self._load(database.client, table, rows)
        return {"connection_env": "WAREHOUSE_URL", "table": table}


@dataclass
class Snowflake(Warehouse):
    folder: object = None

    def _load(self, client, table, rows):
        pq.write_table(rows, file := self.folder / f"{uuid.uuid4().hex}.parquet")
        columns = ", ".join(
            f"cast({f.name} as {self._type(f.type)}) as {f.name}" for f in rows.schema
        )
        # The emulator is DuckDB, which can read the file itself.
        client.execute(
            Statement(
                f"create or replace table {table} as select {columns} from read_parquet('{file}')"
            )
        )

    @staticmethod
    def _type(kind):
        if pa.types.is_timestamp(kind):
            return "timestamp_tz" if kind.tz else "timestamp_ntz"
        return (
            f"number(20, {kind.scale})"
            if pa.types.is_decimal(kind)
            else SNOWFLAKE_TYPES.get(str(kind), "varchar")
        )


class BigQuery(Warehouse):
    def _load(self, client, table, rows):
        from google.cloud import bigquery

        from interference_pipeline.inputs.locate.clients.bigquery import TYPES

        def field(column):
            kind = column.type
            if pa.types.is_timestamp(kind):
                kind = pa.timestamp("us", kind.tz and "UTC")
            name = next((name for name in TYPES if TYPES[name] == kind), "STRING")
            return bigquery.SchemaField(
                column.name, "NUMERIC" if pa.types.is_decimal(kind) else name
            )

        google, name = client._client, client._full_name(table)
        google.delete_table(name, not_found_ok=True)
        google.create_table(bigquery.Table(name, list(map(field, rows.schema))))
        pq.write_table(rows, file := io.BytesIO())
        settings = bigquery.LoadJobConfig(source_format="PARQUET")
        google.load_table_from_file(file, name, rewind=True, job_config=settings).result()


@pytest.fixture(scope="session")
def snowflake_server():
    with emulator("snowflake", "fakesnow") as port:
        yield port


@pytest.fixture(scope="session")
def bigquery_server():
    with emulator("bigquery", "bqemulator") as port:
        yield port


@pytest.fixture
def snowflake(snowflake_server, monkeypatch, tmp_path):
    """With a token and a host, and told not to ask any cloud where it is running."""
    monkeypatch.setenv("SNOWFLAKE_DISABLE_PLATFORM_DETECTION", "true")
    monkeypatch.setenv("SNOWFLAKE_HOME", str(tmp_path))
    place = f"127.0.0.1:{snowflake_server}/db_{uuid.uuid4().hex}/events"
    options = "account=made-up&protocol=http&warehouse=small&network_timeout=20"
    monkeypatch.setenv("WAREHOUSE_URL", url := f"snowflake://analyst:{TOKEN}@{place}?{options}")
    return Snowflake(url, tmp_path)


@pytest.fixture
def bigquery(bigquery_server, monkeypatch):
    """With a token and an endpoint, so that the client looks for no other credentials."""
    dataset, endpoint = f"set_{uuid.uuid4().hex}", f"http://127.0.0.1:{bigquery_server}"
    url = f"bigquery://made-up/{dataset}?endpoint={endpoint}&access_token={TOKEN}"
    monkeypatch.setenv("WAREHOUSE_URL", url)
    with BigQuery(url).connect() as database:
        database.client._client.create_dataset(dataset)
    return BigQuery(url)


@pytest.fixture(params=["snowflake", "bigquery"])
def emulated(request):
    return request.getfixturevalue(request.param)


if __name__ == "__main__":
    {"snowflake": serve_snowflake, "bigquery": serve_bigquery}[sys.argv[1]](int(sys.argv[2]))
