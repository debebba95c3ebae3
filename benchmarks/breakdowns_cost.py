"""What variants, segments and weeks add to the time of `analyze`, at a million units."""

import tempfile
from pathlib import Path

import duckdb
import numpy as np

from benchmarks.common import print_table
from benchmarks.precision_cost import first_analysis
from benchmarks.workload import measure, median_and_range, write_home

UNITS, DAYS, ROUNDS = 1_000_000, 28, 3
VARIANTS = {"control": 1, "short": 1, "long": 1}


def launched_home(home, **design):
    """With four weeks of activity, and attributes of 3 and of 30 categories."""
    design |= {"clusters": 3000, "method": "reldg"}
    write_home(home, UNITS, 10 * UNITS, design, days=DAYS, attributes="../attributes.parquet")
    duckdb.execute(
        f"copy (select 'u' || range as unit_id, 'p' || hash(range, 2) % 3 as platform, 'c' || "
        f"hash(range, 3) % 30 as country from range({UNITS})) to '{home}/attributes.parquet'"
    )
    measure("design", home)
    measure("launch", home, "--force")
    return home


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        two = launched_home(Path(folder, "two"))
        three = launched_home(Path(folder, "three"), variants=VARIANTS)
        cases = {
            "Two variants, `weeks: false`": (two, {"weeks": False}),
            "Two variants and four weeks": (two, {}),
            "Three variants, two attributes and four weeks": (
                three,
                {"segments": ["platform", "country"]},
            ),
        }
        # The first run compiles the kernels.
        first_analysis(two, {})
        runs = np.array(
            [[first_analysis(*case).seconds for case in cases.values()] for _ in range(ROUNDS)]
        ).T
    print_table(
        f"`analyze` at {UNITS:,} units: median and range of {ROUNDS} rounds",
        ["Analysis", "Time", "Ratio"],
        [
            [name, f"{np.median(seconds):.1f} s", median_and_range(seconds / runs[0])]
            for name, seconds in zip(cases, runs, strict=True)
        ],
    )
