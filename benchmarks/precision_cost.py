"""What the trigger and the covariates add to the time of `analyze`, at a million units."""

import shutil
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import yaml

from benchmarks.common import print_table
from benchmarks.workload import START, measure, median_and_range, write_home

UNITS, PAIRS, BASELINE_DAYS = 1_000_000, 5, 15
WITH_BOTH = {"trigger": "modelled", "covariates": ["history", "tenure", "country"]}


def launched_home(home, older_days):
    """With attributes, a log in which a tenth trigger, and so many days before the baseline."""
    sources = {"attributes": "../attributes.parquet", "exposures": "../exposures.parquet"}
    write_home(home, UNITS, 10 * UNITS, {"clusters": 3000}, days=BASELINE_DAYS, **sources)
    duckdb.execute(
        f"copy (from '{home}/activity.parquet' union all select 'u' || unit, date '{START}' - "
        f"{BASELINE_DAYS + 1} - day::int, (hash(unit) % 5 + hash(unit, day) % 7)::int from (select "
        f"range % {UNITS} as unit, range // {UNITS} as day from range({older_days * UNITS})) where "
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


def row(older_days):
    with tempfile.TemporaryDirectory() as folder:
        launched_home(home := Path(folder, "home"), older_days)
        runs = [
            [first_analysis(home, a | {"weeks": False}).seconds for a in ({}, WITH_BOTH)]
            for _ in range(1 + PAIRS)
        ]
    # The first pair compiles the kernels.
    without, with_both = np.array(runs[1:]).T
    times = (f"{np.median(seconds):.1f} s" for seconds in (without, with_both))
    return [older_days, *times, median_and_range(with_both / without)]


if __name__ == "__main__":
    print_table(
        f"`analyze` at {UNITS:,} units: median and range of {PAIRS} pairs",
        ["Days before the baseline", "Without", "With both", "Ratio"],
        [row(0), row(55)],
    )
