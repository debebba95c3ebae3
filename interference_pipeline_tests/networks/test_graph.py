import igraph
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from interference_pipeline.networks import graph_metrics
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.simulation.graphs import social_edges


@given(st.integers(0, 999), st.integers(2, 40), st.booleans())
def test_sums_and_rho_c_match_a_dense_matrix(seed, units, weighted):
    random = np.random.default_rng(seed)
    source, target = random.integers(units, size=(2, 2 * units))
    weights = random.uniform(0.1, 3, 2 * units) if weighted else None
    graph = MemoryGraph.from_edges(units, source, target, weights)
    dense = np.zeros((units, units))
    np.add.at(dense, (source, target), weights if weighted else 1)
    dense = (dense + dense.T) * (1 - np.eye(units))
    dense = dense if weighted else np.sign(dense)
    values, only = random.normal(size=(3, units)), random.random(units) < 0.5
    expected = np.array([dense @ values[0], dense**2 @ values[1], dense**2 @ values[2]])
    assert graph.neighbour_sums(list(values), squared=2, only=only) == pytest.approx(
        expected[:, only]
    )
    cluster = np.arange(units) % 2
    shares = [
        row[cluster == own].sum() / row.sum() if row.any() else 0
        for row, own in zip(dense, cluster, strict=True)
    ]
    assert graph.cohesion(cluster).rho_c == pytest.approx(np.mean(shares))


def test_figures_match_igraph_on_the_whole_graph():
    edges = social_edges(3000, 2500, 1)
    graph, whole = MemoryGraph.from_edges(3000, *edges.T), igraph.Graph(3000, edges).simplify()
    found, sizes = graph.stats(), whole.connected_components().sizes()
    assert (found.edges, found.max_degree) == (whole.ecount(), whole.maxdegree())
    assert (found.components, found.largest_component) == (len(sizes), max(sizes))
    assert found.transitivity == pytest.approx(whole.transitivity_undirected())
    cluster = np.arange(3000) % 7
    assert graph.cohesion(cluster).stats(graph.edges).modularity == pytest.approx(
        whole.modularity(cluster)
    )


def test_a_sample_gives_nearly_the_whole_graphs_transitivity(monkeypatch):
    graph = MemoryGraph.from_edges(20_000, *social_edges(20_000, 200_000, 1).T)
    exact = graph.stats().transitivity
    monkeypatch.setattr(graph_metrics, "SAMPLED_EDGES", 40_000)
    sampled = graph.stats()
    assert sampled.transitivity_sample_share < 0.5
    assert sampled.transitivity == pytest.approx(exact, rel=0.1)
