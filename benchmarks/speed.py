"""Cluster quality, time and memory, each beside a peer in the same run."""

import argparse
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np

from benchmarks import peers
from benchmarks.common import GRAPHS, print_table, public_graph
from benchmarks.sequential import sequential_reldg
from benchmarks.workload import gigabytes, measure, print_stages, write_home
from interference_pipeline.clustering.bounds import size_bounds
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.assignment import Scheme
from interference_pipeline.graph.cohesion import measure_cohesion
from interference_pipeline.inference.neighbours import neighbour_test
from interference_pipeline.inputs.edges import read_graph
from interference_pipeline.inputs.reader import reading
from interference_pipeline.spec import Design, GraphSource


def ours(**design):
    return lambda graph, clusters: find_clusters(graph, clusters, Design(**design), 0)[0]


def sequential(decided_first):
    return lambda graph, clusters: sequential_reldg(
        graph, size_bounds(graph.units, clusters, 0.01), 0, decided_first
    )


PARTITIONERS = {
    "`best`, low effort": ours(effort="low"),
    "`best`": ours(),
    "`best`, high effort": ours(effort="high"),
    "`reldg`": ours(method="reldg"),
    "Sequential reLDG, random order": sequential(False),
    "Sequential reLDG, decided first": sequential(True),
    "METIS": peers.metis,
    "KaMinPar": lambda graph, clusters: peers.kaminpar_default(graph, clusters, False),
    "KaMinPar, weighted": lambda graph, clusters: peers.kaminpar_default(graph, clusters, True),
    "Mt-KaHyPar quality, weighted": peers.mtkahypar_quality,
}


def timed(work, *arguments):
    started = time.perf_counter()
    return work(*arguments), time.perf_counter() - started


def quality():
    def cell(partition, name):
        graph, clusters = public_graph(name).graph, GRAPHS[name][1]
        labels, seconds = timed(partition, graph, clusters)
        found, bounds = measure_cohesion(graph, labels), size_bounds(graph.units, clusters, 0.01)
        within = bounds.smallest <= found.sizes.min() and found.sizes.max() <= bounds.largest
        return f"{found.rho_c:.3f}{'' if within else '†'} ({seconds:.1f} s)"

    for compiled in ("`best`", "`reldg`", "Sequential reLDG, random order"):
        cell(PARTITIONERS[compiled], "twitch_en")
    rows = [
        [label, *(cell(partition, name) for name in GRAPHS)]
        for label, partition in PARTITIONERS.items()
    ]
    print_table(
        "ρ_C and time; † marks sizes outside the bounds",
        ["", *(f"{n}, {m}" for n, (_, m) in GRAPHS.items())],
        rows,
    )


def million():
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        write_home(home, 1_000_000, 10_000_000, {"clusters": 3000})
        with reading() as reader:
            graph = read_graph(reader, GraphSource(path=f"{home}/edges.csv")).graph
        (by_metis, metis), (by_reldg, reldg) = (
            timed(PARTITIONERS[name], graph, 3000) for name in ("METIS", "`reldg`")
        )
        drawn = Scheme.of(by_reldg, np.zeros(3000, np.int32), Design()).assign(0)
        neighbours = timed(
            neighbour_test, graph, drawn, *np.random.default_rng(0).normal(size=(2, graph.units)), 0
        )[1]
        design = measure("design", home)
        measure("launch", home, "--force")
        analyze = measure("analyze", home)
        with duckdb.connect() as connection:
            query = (
                "set enable_progress_bar = false; create table totals as select unit_id, "
                f"sum(sessions) from '{home}/activity.parquet' group by 1"
            )
            bare = timed(connection.execute, query)[1]
    rho_c = [f"{measure_cohesion(graph, labels).rho_c:.3f}" for labels in (by_metis, by_reldg)]
    rows = [
        ["pymetis, partitioning alone", f"{metis:.1f} s", "", rho_c[0]],
        ["`reldg`, 30 passes", f"{reldg:.1f} s", f"{reldg / metis:.2f} × pymetis", rho_c[1]],
        [
            f"All of `design` with `best`, {gigabytes(design.peak)}",
            f"{design.seconds:.1f} s",
            f"{design.seconds / metis:.2f} × pymetis",
            f"{design.output['clusters']['rho_c']:.3f}",
        ],
        ["A bare DuckDB group-by of the activity", f"{bare:.1f} s", "", ""],
        [
            f"All of `analyze`, {gigabytes(analyze.peak)}",
            f"{analyze.seconds:.1f} s",
            f"{analyze.seconds / (3 * bare + 5):.2f} × (3 group-bys + 5 s)",
            "",
        ],
        ["The neighbour test alone", f"{neighbours:.1f} s", "", ""],
    ]
    print_table(
        f"{graph.units:,} units, {graph.edges:,} edges, 3,000 clusters",
        ["", "Time", "Ratio", "ρ_C"],
        rows,
    )
    print_stages("Time and peak memory by stage", {"`design`": design, "`analyze`": analyze})


def ten_million():
    rows = []
    for units in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write_home(
                Path(folder),
                units,
                10 * units,
                {"clusters": 3 * units // 1000, "method": "reldg"},
                days=3,
            )
            runs = [
                measure(verb, Path(folder), *more)
                for verb, *more in (["design"], ["launch", "--force"], ["analyze"])
            ]
        size = [f"{runs[0].output['graph'][key]:,}" for key in ("units", "edges")]
        rows.append(
            [*size, sum(run.seconds for run in runs), gigabytes(max(run.peak for run in runs))]
        )
    rows = [
        [units, edges, f"{seconds:.0f} s", f"{seconds / rows[0][2]:.1f} ×", peak]
        for units, edges, seconds, peak in rows
    ]
    print_table(
        "From design to verdict with `reldg`",
        ["Units", "Edges", "Time", "Ratio", "Peak memory"],
        rows,
    )
    print_stages(
        "Time and peak memory by stage, at the larger size",
        {"`design`": runs[0], "`analyze`": runs[2]},
    )


if __name__ == "__main__":
    parts = {"quality": quality, "million": million, "ten-million": ten_million}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for part in [parts[only]] if only else parts.values():
        part()
