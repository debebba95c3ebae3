"""PostgreSQL and S3 on loopback, started for the tests that need them."""

import logging
import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from contextlib import closing, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa
import pyarrow.fs
import pytest

PASSWORD = "hunter2@Zq/81x"
S3_KEYS = {"AWS_ACCESS_KEY_ID": "AKIAMADEUP0000", "AWS_SECRET_ACCESS_KEY": "made-up-Kx93"}


def needs(present, what):
    """CI installs everything, so there a missing tool is a failure rather than a skip."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def free_port():
    with closing(socket.socket()) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@dataclass
class Database:
    """The product finds it under the variable WAREHOUSE_URL."""

    url: str

    @contextmanager
    def cursor(self):
        if self.url.startswith("sqlite"):
            from adbc_driver_sqlite.dbapi import connect
        else:
            from adbc_driver_postgresql.dbapi import connect
        place = self.url.removeprefix("sqlite:///")
        with connect(place, autocommit=True) as connection, connection.cursor() as cursor:
            yield cursor

    def run(self, *statements):
        with self.cursor() as cursor:
            for statement in statements:
                cursor.executescript(statement)

    def rows(self, query):
        with self.cursor() as cursor:
            return cursor.execute(query).fetchall()

    def load(self, table, frame):
        """Gives the keys that name it as a source."""
        with self.cursor() as cursor:
            rows = pa.Table.from_pandas(frame, preserve_index=False)
            cursor.adbc_ingest(table, rows, mode="replace")
        return {"connection_env": "WAREHOUSE_URL", "table": table}


@pytest.fixture(scope="session")
def postgresql_server():
    """Its URL, without a database's name."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    needs(initdb := next(filter(None, found), None), "PostgreSQL")
    # It refuses to run as root, and no other user can enter pytest's folders.
    user, port = "postgres" if os.geteuid() == 0 else None, free_port()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            line = [Path(initdb).with_name(program), "--pgdata=data", *arguments]
            subprocess.run(line, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "-NU", "analyst", "--pwfile=password", "--auth=scram-sha-256", "-E", "UTF8")
        options = f"-F -h 127.0.0.1 -p {port} -k '' -c timezone=Asia/Tokyo"
        run("pg_ctl", "start", "--log=log", f"--options={options}")
        try:
            yield f"postgresql://analyst:{quote(PASSWORD, safe='')}@127.0.0.1:{port}"
        finally:
            run("pg_ctl", "stop", "--mode=immediate")


@pytest.fixture
def postgresql(postgresql_server, monkeypatch):
    name = f"test_{uuid.uuid4().hex}"
    Database(f"{postgresql_server}/postgres").run(f"create database {name}")
    monkeypatch.setenv("WAREHOUSE_URL", url := f"{postgresql_server}/{name}")
    return Database(url)


@pytest.fixture
def sqlite(tmp_path, monkeypatch):
    monkeypatch.setenv("WAREHOUSE_URL", url := f"sqlite:///{tmp_path / 'a hôme.db'}")
    return Database(url)


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request):
    return request.getfixturevalue(request.param)


@dataclass
class Bucket:
    name: str
    store: pyarrow.fs.S3FileSystem

    def url(self, key):
        return f"s3://{self.name}/{key}"

    def put(self, key, content):
        with self.store.open_output_stream(f"{self.name}/{key}", compression=None) as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
        return self.url(key)

    def put_folder(self, key, folder):
        for file in filter(Path.is_file, folder.rglob("*")):
            self.put(f"{key}/{file.relative_to(folder)}", file.read_bytes())
        return self.url(key)


@pytest.fixture(scope="session")
def s3_server():
    needs(find_spec("moto") and find_spec("flask"), "moto, the S3 server,")
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    yield f"http://127.0.0.1:{port}"
    server.stop()


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """With keys, a region and an endpoint, so that no client asks a cloud for them."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    region = "us-east-1"
    place = {"AWS_ENDPOINT_URL": s3_server, "AWS_REGION": region}
    for name, value in (S3_KEYS | place | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(name, value)
    store = pyarrow.fs.S3FileSystem(
        endpoint_override=s3_server, region=region, allow_bucket_creation=True
    )
    store.create_dir(name := uuid.uuid4().hex)
    return Bucket(name, store)
