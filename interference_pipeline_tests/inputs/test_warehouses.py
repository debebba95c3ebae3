"""Snowflake and BigQuery through their own clients, against emulators on loopback."""

import base64
import datetime as dt
import json
from types import SimpleNamespace

import pyarrow as pa
import pytest

from benchmarks.serving import assignment
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.locate.clients.base import Client
from interference_pipeline.inputs.locate.statements import Statement
from interference_pipeline.warehouse import database_export
from interference_pipeline_tests.emulators import TOKEN
from interference_pipeline_tests.logs import LogWorld
from interference_pipeline_tests.servers import free_port
from interference_pipeline_tests.world import command

pytestmark = pytest.mark.slow
IDS = ["007", "it's", 'a"b\\', "ünï", "?"]


def export(ids, experiment="exp"):
    database_export.replace_table(assignment(ids), experiment, "WAREHOUSE_URL", "served")


def held(database):
    quoted = '"unit_id"' if database.url.startswith("snowflake") else "unit_id"
    return sorted(unit for (unit,) in database.rows(f"select {quoted} from served"))


@pytest.fixture(scope="module")
def versions_from_a_file(log, tmp_path_factory):
    folder = tmp_path_factory.mktemp("file")
    log.to_parquet(folder / "log.parquet")
    return LogWorld(folder / "home").create({"path": "../../log.parquet"}).run_through()


def test_a_log_goes_to_a_result_and_an_export(emulated, log, versions_from_a_file, tmp_path):
    world = LogWorld(tmp_path / "home").create(emulated.load("messages", log))
    assert world.run_through() == versions_from_a_file
    world.run("export", "--format", "database", "--table", "served")
    assert held(emulated) == sorted(world.assignment()["unit_id"])
    world.edit({"activity.table": "absent"})
    said = world.refuses("analyze") + str(command("status", "--home", world.path))
    stored = b"".join(file.read_bytes() for file in world.path.rglob("*") if file.is_file())
    assert "Nothing was stored" in said and TOKEN.encode() not in stored + said.encode()


def test_an_export_replaces_all_rows_or_none(emulated, monkeypatch):
    export(["old", "older"])
    export(IDS)
    assert held(emulated) == sorted(IDS)
    with pytest.raises(InputError, match="holds the assignment of 'exp'"):
        export(["x"], "another")

    with emulated.connect() as database:
        kind = type(database.client)
    insert, seen_meanwhile = kind.insert, []

    def breaks_off(client, table, rows):
        insert(client, table, rows)
        seen_meanwhile.append(held(emulated))
        if len(seen_meanwhile) == 2:
            raise ConnectionResetError(f"reset, with {TOKEN}")

    monkeypatch.setattr(database_export, "BATCH_ROWS", 2)
    monkeypatch.setattr(kind, "insert", breaks_off)
    with pytest.raises(
        InputError, match=r"could not be written \(reset, with …\), and is as it was"
    ):
        export(list("abcde"))
    assert [*seen_meanwhile, held(emulated)] == [sorted(IDS)] * 3


def test_snowflake_creates_nothing_within_the_transaction(snowflake, monkeypatch):
    """Snowflake would commit the deletion at any such statement, which the emulator does not."""
    from snowflake.connector.cursor import SnowflakeCursor

    verbs, execute = [], SnowflakeCursor.execute

    def recorded(cursor, sql, *arguments, **options):
        verbs.append(sql.split()[0].lower())
        return execute(cursor, sql, *arguments, **options)

    monkeypatch.setattr(SnowflakeCursor, "execute", recorded)
    export(IDS)
    assert verbs[verbs.index("begin") : verbs.index("commit")] == [
        "begin",
        "delete",
        "insert",
        "select",
    ]


def test_bigquery_leaves_no_staging_table(bigquery):
    export(IDS)
    with bigquery.connect() as database:
        google = database.client._client
        assert [table.table_id for table in google.list_tables(database.client._dataset)] == [
            "served"
        ]


def test_a_warehouse_that_is_down_is_named_without_its_secret(emulated, monkeypatch):
    port = emulated.url.partition("127.0.0.1:")[2][:5]
    monkeypatch.setenv("WAREHOUSE_URL", emulated.url.replace(port, str(free_port())))
    for limit in ("CONNECT", "STATEMENT"):
        monkeypatch.setenv(f"INTERFERENCE_{limit}_TIMEOUT", "1")
    with pytest.raises(InputError, match="WAREHOUSE_URL, table served") as raised:
        export(IDS)
    assert TOKEN not in str(raised.value) and not raised.value.__context__


KEY = bytes(range(200, 256))
SNOWFLAKE_URLS = {
    "me:p%40ss@org-account/db/public": {
        "user": "me",
        "password": "p@ss",
        "account": "org-account",
        "database": "db",
        "schema": "public",
    },
    "me@xy123.eu-west-1.snowflakecomputing.com:443/db?warehouse=small&role=reader&loginTimeout=5": {
        "user": "me",
        "account": "xy123",
        "host": "xy123.eu-west-1.snowflakecomputing.com",
        "port": 443,
        "database": "db",
        "warehouse": "small",
        "role": "reader",
        "login_timeout": 5,
    },
    f"me@acct?authenticator=SNOWFLAKE_JWT&privateKey={base64.urlsafe_b64encode(KEY).decode()}": {
        "user": "me",
        "account": "acct",
        "authenticator": "SNOWFLAKE_JWT",
        "private_key": KEY,
    },
    "me@acct?private_key_file=/keys/me.p8&private_key_file_pwd=123": {
        "user": "me",
        "account": "acct",
        "private_key_file": "/keys/me.p8",
        "private_key_file_pwd": "123",
    },
    "me@acct?authenticator=PROGRAMMATIC_ACCESS_TOKEN&token=a@b&client_session_keep_alive=true": {
        "user": "me",
        "account": "acct",
        "authenticator": "PROGRAMMATIC_ACCESS_TOKEN",
        "token": "a@b",
        "client_session_keep_alive": True,
    },
    "?connection_name=analytics": {"connection_name": "analytics"},
}


def test_snowflakes_urls_give_the_connectors_settings():
    from interference_pipeline.inputs.locate.clients.snowflake import connection_settings

    for address, expected in SNOWFLAKE_URLS.items():
        settings = connection_settings(address)
        assert settings.pop("session_parameters")["TIMEZONE"] == "UTC"
        assert settings == expected


def test_snowflake_signs_in_with_a_key_pair(snowflake, monkeypatch, tmp_path):
    from cryptography.hazmat.primitives import serialization as formats
    from cryptography.hazmat.primitives.asymmetric import rsa

    locked = formats.BestAvailableEncryption(b"open-sesame")
    key = rsa.generate_private_key(65537, 2048)
    (file := tmp_path / "key.p8").write_bytes(
        key.private_bytes(formats.Encoding.PEM, formats.PrivateFormat.PKCS8, locked)
    )
    url = f"{snowflake.url.replace(f':{TOKEN}', '')}&private_key_file={file}&private_key_file_pwd="
    monkeypatch.setenv("WAREHOUSE_URL", f"{url}open-sesame")
    assert snowflake.rows("select 7") == [(7,)]
    monkeypatch.setenv("WAREHOUSE_URL", f"{url}close-sesame")
    with pytest.raises(InputError, match="cannot be reached") as raised:
        snowflake.rows("select 7")
    assert "sesame" not in str(raised.value)


def test_bigquerys_urls_give_credentials(tmp_path):
    from interference_pipeline.inputs.locate.clients.bigquery import find_credentials

    app = {"client_id": "app", "client_secret": "made-up", "refresh_token": TOKEN}
    (file := tmp_path / "key.json").write_text(json.dumps(app | {"type": "authorized_user"}))
    for options in (
        {"credentials_file": str(file)},
        {"auth_credentials": str(file)},
        {"auth_credentials": file.read_text()},
        {f"auth.{key}": value for key, value in app.items()},
    ):
        assert find_credentials(options).refresh_token == TOKEN
    assert find_credentials({"location": "EU"}) is None


def test_snowflakes_probe_asks_about_each_table_of_a_query(snowflake, monkeypatch):
    """The emulator lacks the function, so this checks only what is asked."""
    monkeypatch.setattr(
        Client, "fetch", lambda _, sql, name: pa.table({"": [f"{sql[12:42]} {name}"]})
    )
    query = (
        'with recent as (select * from logs.events) select * from recent join "Users" using (id)'
    )
    with snowflake.connect() as database:
        marker = database.client.change_marker(query)
    assert marker == [
        f"system$last_change_commit_time {name}" for name in ('"Users"', "logs.events")
    ]


def test_bigquerys_probe_and_estimate_are_dry_runs(bigquery, monkeypatch):
    """The emulator names no tables in a dry run, so this checks only what is asked."""
    table = SimpleNamespace(modified=dt.date(2025, 7, 1), num_rows=5, streaming_buffer=None)

    def query(_, settings):
        assert settings.dry_run
        return SimpleNamespace(referenced_tables=["events"], total_bytes_processed=1234)

    with bigquery.connect() as database:
        monkeypatch.setattr(database.client._client, "query", query)
        monkeypatch.setattr(database.client._client, "get_table", {"events": table}.get)
        assert database.client.change_marker("select * from events") == [["2025-07-01", 5, None]]
        assert database.client.billed_bytes(Statement("select * from events")) == 1234
