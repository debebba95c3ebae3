"""The driver's peak memory as edges grow tenfold at a fixed number of units, and as units do."""

import tempfile
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.workload import gigabytes, measure, print_stages, write_home

SIZES = [(200_000, 2_000_000), (200_000, 21_000_000), (2_000_000, 20_000_000)]
# The driver's heap is capped, so that its size shows need and not the garbage collector's patience.
CLUSTER = (
    "master: local-cluster[2,1,2048]\nsettings: {spark.driver.memory: 512m, "
    "spark.executor.memory: 2g, spark.sql.shuffle.partitions: 8}\n"
)

if __name__ == "__main__":
    rows = []
    for units, edges in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            home = Path(folder)
            write_home(
                home,
                units,
                edges,
                {"clusters": 600},
                graph_format="parquet",
                days=3,
                engine="spark",
            )
            (home / "spark.yaml").write_text(CLUSTER)
            runs = [
                measure(verb, home, *more)
                for verb, *more in (["design"], ["launch", "--force"], ["analyze"])
            ]
        peaks = max(run.peak for run in runs), max(run.java_peak for run in runs)
        rows.append(
            [
                *(f"{runs[0].output['graph'][key]:,}" for key in ("units", "edges")),
                *map(gigabytes, peaks),
                f"{sum(run.seconds for run in runs):.0f} s",
            ]
        )
    print_table(
        "Design to verdict on two executors",
        ["Units", "Edges", "Driver, Python", "Driver, Java", "Time"],
        rows,
    )
    print_stages(
        "Time and the Python driver's memory by stage, at the last size",
        {"`design`": runs[0], "`analyze`": runs[2]},
    )
