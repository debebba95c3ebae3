"""A database that stops answering ends the run with a message, and gives way to Ctrl-C."""

import signal
import socket
import threading
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

import pytest

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.limits import CONNECT_TIMEOUT, STATEMENT_TIMEOUT
from interference_pipeline.inputs.locate.connections import Database
from interference_pipeline.inputs.locate.statements import Statement
from interference_pipeline_tests.servers import PASSWORD


@contextmanager
def stalling(url, after_bytes):
    """A proxy to the database that passes on only so much of its answers. Gives its URL, and an
    event that is set once it has stalled."""
    port, stalled, open_sockets = url.rpartition(":")[2].partition("/")[0], threading.Event(), []

    def relay(source, target, budget):
        with suppress(OSError):
            while chunk := source.recv(4096):
                if (budget := budget - len(chunk)) < 0:
                    return stalled.set()
                target.sendall(chunk)
        return None

    def serve():
        with suppress(OSError):
            while True:
                client, database = proxy.accept()[0], socket.create_connection(("127.0.0.1", port))
                open_sockets.extend([client, database])
                for way in ((client, database, float("inf")), (database, client, after_bytes)):
                    threading.Thread(target=relay, args=way, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as proxy:
        threading.Thread(target=serve, daemon=True).start()
        yield url.replace(f":{port}/", f":{proxy.getsockname()[1]}/"), stalled
        for opened in (proxy, *open_sockets):
            with suppress(OSError):
                opened.shutdown(socket.SHUT_RDWR)
            opened.close()


def fetch(query):
    with closing(Database("WAREHOUSE_URL", "events")) as database:
        return database.stream(Statement(query)).read_all()


@pytest.mark.parametrize(
    ("limit", "after_bytes", "problem"),
    [(CONNECT_TIMEOUT, 0, "cannot be reached"), (STATEMENT_TIMEOUT, 2_000_000, "cannot be read")],
)
def test_a_stall_ends_at_its_limit(postgresql, monkeypatch, limit, after_bytes, problem):
    with stalling(postgresql.url, after_bytes) as (url, _):
        monkeypatch.setenv("WAREHOUSE_URL", url)
        monkeypatch.setenv(limit.variable, "1s")
        with pytest.raises(InputError, match=f"{problem}.* 1 seconds.*{limit.variable}") as raised:
            fetch("select generate_series(1, 1000000)")
    assert PASSWORD not in str(raised.value)


def test_a_statement_past_its_limit_is_cancelled_on_the_server(postgresql, monkeypatch):
    monkeypatch.setenv(STATEMENT_TIMEOUT.variable, "1")
    with pytest.raises(InputError, match="gave no answer"):
        fetch("select 1 from pg_sleep(600)")
    asleep = "wait_event = 'PgSleep' and datname = current_database()"
    assert postgresql.rows(f"select count(*) from pg_stat_activity where {asleep}") == [(0,)]


@pytest.mark.parametrize(("text", "seconds"), [("90", 90), ("1.5m", 90), ("0", float("inf"))])
def test_a_limit_is_a_length_of_time(monkeypatch, text, seconds):
    monkeypatch.setenv(STATEMENT_TIMEOUT.variable, text)
    assert STATEMENT_TIMEOUT.seconds == seconds
    monkeypatch.setenv(STATEMENT_TIMEOUT.variable, "soon")
    with pytest.raises(InputError, match="not a length of time"):
        _ = STATEMENT_TIMEOUT.seconds


@pytest.mark.slow
@pytest.mark.parametrize("after_bytes", [0, 300_000])
def test_ctrl_c_stops_a_run_that_waits_for_the_database(
    launched, postgresql, monkeypatch, after_bytes
):
    launched.edit({"activity": postgresql.load("events", launched.read_activity())})
    with stalling(postgresql.url, after_bytes) as (url, stalled):
        monkeypatch.setenv("WAREHOUSE_URL", url)
        monkeypatch.setenv(CONNECT_TIMEOUT.variable, "0")
        process = launched.start(
            "analyze", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        )
        try:
            assert stalled.wait(120)
            process.send_signal(signal.SIGINT)
            assert process.wait(120) == 130
        finally:
            process.kill()


def test_ctrl_c_just_as_a_call_starts_does_not_close_the_connection_under_it(monkeypatch, tmp_path):
    """A driver crashes the process if its connection is closed during a call."""
    events, began, cancelled, start = (
        [],
        threading.Event(),
        threading.Event(),
        threading.Thread.start,
    )

    def execute(*_):
        began.set()
        cancelled.wait(60)
        events.append("returned")

    def start_then_interrupt(thread):
        monkeypatch.undo()
        start(thread)
        began.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setenv("WAREHOUSE_URL", f"sqlite:///{tmp_path / 'any.db'}")
    database = Database("WAREHOUSE_URL", "events", writes=True)
    database.client.close()
    database.client = SimpleNamespace(cancel=cancelled.set, close=lambda: events.append("closed"))
    monkeypatch.setattr(threading.Thread, "start", start_then_interrupt)
    with pytest.raises(KeyboardInterrupt):
        database.call(execute)
    database.close()
    assert events == ["returned", "closed"]
