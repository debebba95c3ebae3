"""The time of `plan` and of a backtest at 50,000 units, beside that of `design`."""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import print_table
from benchmarks.workload import measure, median_and_range, write_home

UNITS, EDGES, DRAWS, ROUNDS = 50_000, 500_000, 200, 3
BACKTEST = "--on-history", "--draws", str(DRAWS), "--direct", "2%", "--spillover", "1%"


def seconds(clusters, verb, *options):
    """In a new home, so that no command finds another's work stored."""
    with tempfile.TemporaryDirectory() as folder:
        write_home(Path(folder), UNITS, EDGES, {"clusters": clusters}, days=28, end="2025-03-16")
        return measure(verb, Path(folder), *options).seconds


if __name__ == "__main__":
    rows = []
    for clusters in ("auto", 200):
        pairs = [(seconds(clusters, "design"), seconds(clusters, "plan")) for _ in range(ROUNDS)]
        design, plan = map(median, zip(*pairs, strict=True))
        backtest = seconds(clusters, "simulate", *BACKTEST)
        times = (f"{time:.0f} s" for time in (design, plan, backtest))
        rows.append([clusters, *times, median_and_range([plan / design for design, plan in pairs])])
    header = ["`clusters`", "`design`", "`plan`", f"{DRAWS} draws", "`plan` over `design`"]
    print_table(f"{UNITS:,} units and {EDGES:,} edges", header, rows)
