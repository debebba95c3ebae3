import os
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.common import GRAPHS, public_graph
from benchmarks.graphs import block_edges
from benchmarks.sequential import sequential_reldg
from interference_pipeline.clustering import methods
from interference_pipeline.clustering.bounds import size_bounds
from interference_pipeline.errors import DesignError
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline.spec import Design
from interference_pipeline_tests.world import COMMAND, social_graph

SHAPES = {
    "star": lambda n: (np.zeros(n - 1, int), np.arange(1, n)),
    "pairs": lambda n: (np.arange(0, n - 1, 2), np.arange(1, n, 2)),
    "one edge": lambda n: (np.array([0]), np.array([1])),
    "clique": lambda n: np.triu_indices(min(n, 40), 1),
    "path": lambda n: (np.arange(n - 1), np.arange(1, n)),
}


def rho_c(graph, clusters, **design):
    labels = methods.find_clusters(graph, clusters, Design(**design), 0)[0]
    found, bounds = (
        graph.cohesion(labels),
        size_bounds(graph.units, clusters, design.get("leniency", 0.01)),
    )
    assert len(found.sizes) == clusters
    assert bounds.smallest <= found.sizes.min() <= found.sizes.max() <= bounds.largest
    return found.rho_c


def test_bounds_are_exact_where_floats_are_not():
    assert size_bounds(10_000, 100, 0.01)[1:] == (99, 101)
    assert size_bounds(1000, 10, 0.15)[1:] == (85, 115)
    assert size_bounds(10, 3, 0.01)[1:] == (3, 4)
    with pytest.raises(DesignError, match="1 to 10 clusters"):
        size_bounds(10, 11, 0.01)


@pytest.mark.parametrize("method", ["best", "reldg"])
@pytest.mark.parametrize("shape", SHAPES)
@given(units=st.integers(2, 400), share=st.floats(0, 1), leniency=st.sampled_from([0, 0.01, 0.3]))
def test_sizes_are_bounded_on_both_sides(method, shape, units, share, leniency):
    graph = MemoryGraph.from_edges(units, *SHAPES[shape](units))
    assert (
        0
        <= rho_c(
            graph, max(1, round(units * share**3)), method=method, leniency=leniency, effort="low"
        )
        <= 1
    )


def test_best_recovers_planted_blocks_and_keeps_small_components_whole():
    graph = MemoryGraph.from_edges(2000, *block_edges(20, 100, 12, 0.8, 0).T)
    assert rho_c(graph, 20) >= graph.cohesion(np.arange(2000) // 100).rho_c
    assert rho_c(MemoryGraph.from_edges(6000, *SHAPES["pairs"](6000)), 30) > 0.995


@pytest.fixture
def tight_budget(monkeypatch):
    """Makes any graph count as too large for cycles."""
    monkeypatch.setitem(methods.BUDGETS, "low", methods.Budget(1, 12, 0))


@pytest.mark.parametrize("shape", SHAPES)
@given(units=st.integers(2, 400), share=st.floats(0, 1))
def test_the_path_for_large_graphs_keeps_the_bounds(tight_budget, shape, units, share):
    graph = MemoryGraph.from_edges(units, *SHAPES[shape](units))
    assert 0 <= rho_c(graph, max(1, round(units * share**3)), effort="low") <= 1


def test_the_path_for_large_graphs_comes_close_to_full_effort(tight_budget):
    graph = social_graph(10_000)
    quick = rho_c(graph, 50, effort="low")
    assert rho_c(graph, 50, method="reldg") < quick
    assert quick > 0.97 * rho_c(graph, 50)


def test_weights_decide_who_stays_together():
    ring = np.arange(8), (np.arange(8) + 1) % 8
    for heavy in (0, 1):
        graph = MemoryGraph.from_edges(8, *ring, np.where(np.arange(8) % 2 == heavy, 9.0, 1.0))
        assert rho_c(graph, 4) == pytest.approx(0.9)


def test_parallel_reldg_is_as_good_as_sequential_and_best_is_better():
    graph = social_graph(10_000)
    sequential = sequential_reldg(graph, size_bounds(10_000, 50, 0.01), 0)
    assert (
        0.98 * graph.cohesion(sequential).rho_c
        <= rho_c(graph, 50, method="reldg")
        < rho_c(graph, 50)
    )


def test_without_kaminpar_best_starts_from_reldg_and_says_so(monkeypatch):
    monkeypatch.setattr(methods, "kaminpar_is_installed", lambda: False)
    graph = social_graph()
    assert "started from reLDG" in methods.find_clusters(graph, 24, Design(), 0)[1][0]
    assert rho_c(graph, 24) > rho_c(graph, 24, method="reldg")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["best", "reldg"])
def test_threads_and_row_order_do_not_change_the_clusters(method, tmp_path):
    edges = pd.DataFrame(social_edges(5000, 30_000, 0), columns=["source", "target"])
    for threads in (1, 5):
        edges.sample(frac=1, random_state=threads).to_csv(tmp_path / "edges.csv", index=False)
        line = [
            COMMAND,
            "cluster",
            "edges.csv",
            "--clusters",
            "30",
            "--method",
            method,
            "--out",
            f"{threads}.csv",
        ]
        subprocess.run(
            line, cwd=tmp_path, env=os.environ | {"NUMBA_NUM_THREADS": str(threads)}, check=True
        )
    assert (tmp_path / "1.csv").read_bytes() == (tmp_path / "5.csv").read_bytes()


@pytest.mark.parametrize(
    ("name", "mtkahypar"),
    [("deezer_hu", 0.638), ("facebook_pages", 0.816), ("slashdot", 0.667), ("twitch_en", 0.564)],
)
def test_best_matches_mtkahypar_on_real_graphs(datasets, name, mtkahypar):
    assert rho_c(public_graph(name).graph, GRAPHS[name][1]) >= 0.995 * mtkahypar
