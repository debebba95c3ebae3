"""`analyze` on events in PostgreSQL: the bytes that it pulls, and its time beside a GROUP BY.

WAREHOUSE_URL names a database on this machine, in which the table `benchmark_events` is replaced.
"""

import datetime as dt
import os
import re
import socket
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import yaml
from adbc_driver_postgresql.dbapi import connect

from benchmarks.common import print_table
from benchmarks.workload import START, measure, median_and_range, timed, write_home

UNITS, EVENTS, DAYS, RUNS = 200_000, 20_000_000, 14, 3
SETTINGS = {
    "activity": {
        "connection_env": "WAREHOUSE_URL",
        "table": "benchmark_events",
        "date": "happened",
        "timezone": "Europe/Paris",
    },
    "metrics": {
        "events": {"column": "unit_id", "aggregate": "count"},
        "revenue": {"column": "amount", "where": {"kind": "purchase"}},
    },
    "end": START + dt.timedelta(DAYS - 1),
    "analysis": {},
}
BY_HAND = f"""
select unit_id, happened >= '{START} 00:00 Europe/Paris' as is_after, count(*),
    sum(amount) filter (where kind = 'purchase')
from benchmark_events
where happened >= '{START - dt.timedelta(DAYS)} 00:00 Europe/Paris'
    and happened < '{START + dt.timedelta(DAYS)} 00:00 Europe/Paris'
group by 1, 2
"""


def run(*statements):
    with connect(os.environ["WAREHOUSE_URL"], autocommit=True) as link, link.cursor() as cursor:
        for statement in statements[:-1]:
            cursor.executescript(statement)
        return cursor.execute(statements[-1]).fetch_arrow_table()


def load_events(events):
    """In the order of time, as a log is, over the baseline and the experiment. All days count."""
    first, seconds = START - dt.timedelta(DAYS), 2 * DAYS * 86_400
    run(
        "drop table if exists benchmark_events",
        "select setseed(0)",
        f"create unlogged table benchmark_events as select 'u' || floor(random() * {UNITS}) as "
        f"unit_id, timestamptz '{first} 00:00 Europe/Paris' + n * {seconds / events} * interval "
        "'1 second' as happened, (array['view', 'click', 'purchase'])[1 + floor(random() * 3)] as "
        f"kind, round(random() * 5000) / 100 as amount from generate_series(0, {events - 1}) as n",
        "vacuum analyze benchmark_events",
        "select 1",
    )


@contextmanager
def counting_bytes():
    """Point WAREHOUSE_URL at a relay, and give the sizes of what the database sends through it."""
    url, sizes = os.environ["WAREHOUSE_URL"], []
    port = re.search(r":(\d+)/", url)[1]

    def relay(source, target, sizes):
        with suppress(OSError):
            while chunk := source.recv(1 << 16):
                sizes.append(len(chunk))
                target.sendall(chunk)
            target.shutdown(socket.SHUT_RDWR)
        source.close()

    def serve():
        with suppress(OSError):
            while True:
                client, server = proxy.accept()[0], socket.create_connection(("127.0.0.1", port))
                for way in ((client, server, []), (server, client, sizes)):
                    threading.Thread(target=relay, args=way, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as proxy:
        threading.Thread(target=serve, daemon=True).start()
        relayed = url.replace(f":{port}/", f":{proxy.getsockname()[1]}/")
        with mock.patch.dict(os.environ, WAREHOUSE_URL=relayed):
            yield sizes
        proxy.shutdown(socket.SHUT_RDWR)


def timings(home, weeks):
    """The table's cells for the time of `analyze`, that of the GROUP BY, and their ratio."""
    file = home / "experiments/big.yaml"
    file.write_text(
        yaml.safe_dump(yaml.safe_load(file.read_text()) | {"analysis": {"weeks": weeks}})
    )
    seconds = []
    for _ in range(RUNS):
        # A changed row, so that each run has a new result to compute and to report.
        one_row = "select ctid from benchmark_events where kind = 'purchase' limit 1"
        run(f"update benchmark_events set amount = amount + 1 where ctid = ({one_row})", "select 1")
        seconds.append([measure("analyze", home).seconds, timed(run, BY_HAND)[1]])
    ours, by_hand = np.array(seconds).T
    medians = (f"{np.median(times):.1f} s" for times in (ours, by_hand))
    return [*medians, median_and_range(ours / (2 * by_hand + 10))]


def main():
    pulled = {}
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        write_home(home, UNITS, 10 * UNITS, {"clusters": 600}, days=1, **SETTINGS)
        for events in (EVENTS // 10, EVENTS):
            load_events(events)
            if not pulled:
                measure("design", home)
                measure("launch", home, "--force")
            with counting_bytes() as sizes:
                measure("analyze", home)
            pulled[events] = sum(sizes)
        rows = [
            [f"`weeks: {str(weeks).lower()}`", *timings(home, weeks)] for weeks in (False, True)
        ]
    print_table(
        f"The bytes that `analyze` pulls for {UNITS:,} units",
        [*(f"{events:,} events" for events in pulled), "Ratio"],
        [
            [
                *(f"{size / 1e6:.1f} MB" for size in pulled.values()),
                f"{pulled[EVENTS] / pulled[EVENTS // 10]:.2f}",
            ]
        ],
    )
    print_table(
        f"{EVENTS:,} events: the median and range of {RUNS} runs",
        ["", "`analyze`", "GROUP BY", "`analyze` over twice the GROUP BY and 10 s"],
        rows,
    )


if __name__ == "__main__":
    main()
