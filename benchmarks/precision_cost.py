"""What the trigger and the covariates add to the time of `analyze`, at a million units."""

import shutil
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import yaml

from benchmarks.common import print_table
from benchmarks.workload import START, measure, median_and_range, write_home

UNITS, PAIRS, HISTORY_DAYS = 1_000_000, 5, 70
WITH_BOTH = {"trigger": "modelled", "covariates": ["history", "tenure", "country"]}


def launched_home(home):
    """With attributes, a log in which a tenth trigger, and so many days before the start."""
    sources = {"attributes": "../attributes.parquet", "exposures": "../exposures.parquet"}
    write_home(home, UNITS, 10 * UNITS, {"clusters": 3000}, **sources)
    duckdb.execute(
        f"copy (from '{home}/activity.parquet' union all select 'u' || unit, date '{START}' - 16 - "
        f"day::int, (hash(unit) % 5 + hash(unit, day) % 7)::int from (select range % {UNITS} as "
        f"unit, range // {UNITS} as day from range({(HISTORY_DAYS - 15) * UNITS})) where "
        f"hash(day, unit, 1) % 4 = 0) to '{home}/longer.parquet'"
    )
    (home / "longer.parquet").replace(home / "activity.parquet")
    duckdb.execute(
        f"copy (select 'u' || range as unit_id, nullif(hash(range, 2) % 900, 0)::int as tenure, "
        f"'c' || hash(range, 3) % 30 as country from range({UNITS})) to '{home}/attributes.parquet'"
    )
    measure("design", home)
    measure("launch", home, "--force")
    duckdb.execute(
        f"copy (select unit_id, variant from '{home}/exports/big/assignment*.parquet' where "
        f"hash(unit_id) % 10 = 0) to '{home}/exposures.parquet'"
    )


def first_analysis(home, analysis):
    """A first `analyze` in a copy of the home, so that nothing is cached."""
    copy = Path(shutil.copytree(home, home.with_name("copy")))
    file = copy / "experiments/big.yaml"
    file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | {"analysis": analysis}))
    try:
        return measure("analyze", copy)
    finally:
        shutil.rmtree(copy)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        launched_home(home := Path(folder, "home"))
        runs = [
            [first_analysis(home, a).seconds for a in ({}, WITH_BOTH)] for _ in range(1 + PAIRS)
        ]
    # The first pair compiles the kernels.
    without, with_both = np.array(runs[1:]).T
    print_table(
        f"`analyze` at {UNITS:,} units: median and range of {PAIRS} pairs",
        ["Without", "With both", "Ratio"],
        [
            [
                f"{np.median(without):.1f} s",
                f"{np.median(with_both):.1f} s",
                median_and_range(with_both / without),
            ]
        ],
    )
