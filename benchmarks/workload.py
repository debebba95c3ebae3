"""Large made-up homes, and the command's time and memory on them, stage by stage."""

import datetime as dt
import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb
import numpy as np
import psutil
import pyarrow as pa
import yaml

from benchmarks.common import print_table
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline.simulation.markets import market_rows

START = dt.date(2025, 3, 3)


def write_home(home, units, edges, design, *, graph_format="csv", days=15, buyers=0, **settings):
    """Text ids, and for every unit a row of activity on `days` days before the start and after.

    With `buyers` it is a market with `edges` rows, and its first buyer has 10,000 of them.
    """
    (home / "experiments").mkdir(parents=True, exist_ok=True)
    graph = {"path": f"../edges.{graph_format}"}
    if buyers:
        ends = market_rows(units, buyers, edges, 0, category_size=200)
        ends[:10_000, 1] = 0
        graph |= {"source": "source", "via": "target", "repeats": "count"}
    else:
        # Repeats and self-loops take about a tenth of the rows, if communities grow with degree.
        ends = social_edges(units, int(1.11 * edges), 0, community_size=20 * edges // units)
    with duckdb.connect() as connection:
        connection.execute("set enable_progress_bar = false")
        connection.register("ends", pa.table({"a": ends[:, 0], "b": ends[:, 1]}))
        connection.execute(
            "copy (select 'u' || a as source, 'u' || b as target from ends) to "
            f"'{home}/edges.{graph_format}'"
        )
        connection.execute(
            f"copy (select 'u' || unit as unit_id, date '{START}' + day::int as date, (hash(unit) "
            f"% 5 + hash(unit * 1000 + day) % 7)::int as sessions from (select range % {units} as "
            f"unit, range // {units} - {days} as day from range({2 * days * units}))) to "
            f"'{home}/activity.parquet'"
        )
    experiment = {
        "graph": graph,
        "activity": "../activity.parquet",
        "metrics": {"sessions": {"column": "sessions"}},
        "start": START,
        "end": START + dt.timedelta(days - 1),
        "design": design,
        "analysis": {"weeks": False},
    }
    (home / "experiments/big.yaml").write_text(yaml.safe_dump(experiment | settings))


@dataclass
class Measured:
    seconds: float = 0
    stages: dict = field(default_factory=dict)
    """By the name that the command prints: seconds, and peak bytes."""
    java_peak: int = 0
    """Of Spark's driver, if there is one."""
    own_work: dict = field(default_factory=dict)
    """Seconds of processor time so far: of the command, and of that driver's Java."""
    output: dict = field(default_factory=dict)

    @property
    def peak(self):
        return max(peak for _, peak in self.stages.values())


def measure(verb, home, *options):
    """Run the command, and sample its resident memory every 20 ms."""
    line = [
        Path(sys.executable).with_name("interference"),
        verb,
        "big",
        "--json",
        "--home",
        home,
        *options,
    ]
    found, log, stage = Measured(), [], ["Starting"]
    started = last = time.perf_counter()
    with (
        tempfile.TemporaryFile() as out,
        subprocess.Popen(line, stdout=out, stderr=subprocess.PIPE, text=True) as process,
    ):

        def follow():
            for text in process.stderr:
                log.append(text)
                if text.endswith("…\n"):
                    stage[0] = text[:-2]

        threading.Thread(target=follow).start()
        watched, driver = psutil.Process(process.pid), None
        while process.poll() is None:
            with suppress(psutil.Error):
                seconds, peak = found.stages.get(stage[0], (0, 0))
                now = time.perf_counter()
                found.stages[stage[0]], last = (
                    (seconds + now - last, max(peak, watched.memory_info().rss)),
                    now,
                )
                found.own_work["python"] = sum(watched.cpu_times()[:2])
                if driver := driver or (
                    (home / "spark.yaml").exists()
                    and next((c for c in watched.children() if c.name() == "java"), None)
                ):
                    found.java_peak = max(found.java_peak, driver.memory_info().rss)
                    found.own_work["java"] = sum(driver.cpu_times()[:2])
            time.sleep(0.02)
        if process.returncode:
            raise RuntimeError("".join(log))
        out.seek(0)
        found.seconds, found.output = time.perf_counter() - started, json.load(out)
    return found


def design_to_verdict(home):
    steps = ["design"], ["launch", "--force"], ["analyze"]
    return [measure(verb, home, *more) for verb, *more in steps]


def timed(work, *arguments):
    started = time.perf_counter()
    return work(*arguments), time.perf_counter() - started


def median_and_range(ratios):
    low, middle, high = np.quantile(ratios, [0, 0.5, 1])
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def print_stages(title, runs):
    names = dict.fromkeys(stage for run in runs.values() for stage in run.stages)
    cells = [
        [
            f"{run.stages[n][0]:.1f} s, {gigabytes(run.stages[n][1])}" if n in run.stages else ""
            for run in runs.values()
        ]
        for n in names
    ]
    print_table(
        title, ["Stage", *runs], [[name, *row] for name, row in zip(names, cells, strict=True)]
    )


def gigabytes(size):
    return f"{size / 1e9:.2f} GB"
