"""Spark beside the local engine, and the driver's needs as edges grow tenfold and as units do."""

import tempfile
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.workload import design_to_verdict, gigabytes, print_stages, write_home

SIZES = [(200_000, 2_000_000), (200_000, 21_000_000), (2_000_000, 20_000_000)]
# The driver's heap is capped, so that its size shows need and not the garbage collector's patience.
CLUSTER = (
    "master: local-cluster[2,1,2048]\n"
    "settings: {spark.driver.memory: 512m, spark.executor.memory: 2g}\n"
)


def runs_on(engine, units, edges):
    with tempfile.TemporaryDirectory() as folder:
        home, design = Path(folder), {"clusters": 600, "method": "reldg"}
        write_home(home, units, edges, design, graph_format="parquet", days=3, engine=engine)
        (home / "spark.yaml").write_text(CLUSTER)
        return design_to_verdict(home)


def row(runs, local):
    assert runs[0].output["versions"] == local[0].output["versions"]
    assert runs[2].output["metrics"] == local[2].output["metrics"]
    seconds, peer = (sum(run.seconds for run in own) for own in (runs, local))
    work = (sum(run.own_work.get(side, 0) for run in runs) for side in ("python", "java"))
    return [
        *(f"{runs[0].output['graph'][key]:,}" for key in ("units", "edges")),
        f"{seconds:.0f} s",
        f"{peer:.0f} s",
        f"{seconds / peer:.1f}",
        f"{next(work):.0f} s, {gigabytes(max(run.peak for run in runs))}",
        f"{next(work):.0f} s, {gigabytes(max(run.java_peak for run in runs))}",
    ]


if __name__ == "__main__":
    pairs = [(runs_on("spark", *size), runs_on("local", *size)) for size in SIZES]
    print_table(
        "Design to verdict on two executors; the driver's processor time and peak memory",
        ["Units", "Edges", "Spark", "Local", "Ratio", "Driver, Python", "Driver, Java"],
        [row(*pair) for pair in pairs],
    )
    design, _, analyze = pairs[-1][0]
    print_stages(
        "Time and the Python driver's memory by stage, at the last size",
        {"`design`": design, "`analyze`": analyze},
    )
