"""The time to find one unit's variant among a million, in each export that a program can serve."""

import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks import serving
from benchmarks.common import print_table

UNITS = 1_000_000


def microseconds(platform, rows, keys):
    with (
        tempfile.TemporaryDirectory() as folder,
        contextmanager(platform)(rows, Path(folder)) as of,
    ):
        began = time.perf_counter()
        for key in keys:
            of(key)
        return (time.perf_counter() - began) / len(keys) * 1e6


if __name__ == "__main__":
    random = np.random.default_rng(0)
    ids = sorted(f"user-{number}" for number in random.choice(10**9, UNITS, replace=False))
    rows, keys = serving.assignment(ids), random.choice(ids, 100_000).tolist()
    platforms = {
        "SQLite": (serving.sqlite_file, 100_000),
        "GrowthBook": (serving.growthbook, 100),
        "flagd": (serving.flagd, 20),
    }
    times = {name: microseconds(serve, rows, keys[:n]) for name, (serve, n) in platforms.items()}
    print_table(
        f"A look-up among {UNITS:,} units, from Python",
        ["Export", "Time", "Over SQLite"],
        [[name, f"{t:,.0f} µs", f"{t / times['SQLite']:,.0f} ×"] for name, t in times.items()],
    )
