"""What a direction adds to the time of `design` and `analyze`, at a million units."""

import shutil
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import yaml

from benchmarks.common import print_table
from benchmarks.workload import design_to_verdict, gigabytes, median_and_range, write_home

UNITS, ROUNDS = 1_000_000, 3
DIRECTIONS = ("undirected", "source_affects_target", "estimate")


def add_creators(home):
    """Three accounts reach a third of the units each, so that the creators' effects are fitted."""
    duckdb.execute(
        f"copy (from '{home}/edges.csv' union all select 'u' || hash(range) % 3, "
        f"'u' || range from range({UNITS})) to '{home}/more.csv'"
    )
    (home / "more.csv").replace(home / "edges.csv")


def run(home, direction):
    """`design` and `analyze` in a copy of the home, so that nothing is cached."""
    copy = Path(shutil.copytree(home, home.with_name("copy")))
    file = copy / "experiments/big.yaml"
    settings = yaml.safe_load(file.read_text())
    settings["graph"]["direction"] = direction
    file.write_text(yaml.safe_dump(settings))
    try:
        design, _, analyze = design_to_verdict(copy)
        return design.seconds, analyze.seconds, max(design.peak, analyze.peak)
    finally:
        shutil.rmtree(copy)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_home(home := Path(folder, "home"), UNITS, 9 * UNITS, {"clusters": 3000})
        add_creators(home)
        run(home, "estimate")  # This compiles the kernels.
        runs = np.array([[run(home, direction) for direction in DIRECTIONS] for _ in range(ROUNDS)])
    seconds = np.concatenate([runs[..., :2], runs[..., :2].sum(axis=2, keepdims=True)], axis=2)
    ratios = seconds / seconds[:, :1]
    print_table(
        f"{UNITS:,} units, over the undirected time: median and range of {ROUNDS} rounds",
        ["Direction", "`design`", "`analyze`", "Both", "Seconds for both", "Peak memory"],
        [
            [
                direction,
                *map(median_and_range, ratios[:, at].T),
                f"{np.median(seconds[:, at, 2]):.0f}",
                gigabytes(runs[:, at, 2].max()),
            ]
            for at, direction in enumerate(DIRECTIONS)
        ],
    )
