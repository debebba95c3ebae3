import igraph
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.spec import Design
from interference_pipeline_tests.directed.follows import BACKWARD, FORWARD, directed_graph, follows


@given(st.integers(0, 999), st.integers(4, 40), st.booleans(), st.sampled_from([FORWARD, BACKWARD]))
def test_sums_cohesion_and_the_objective_match_a_dense_matrix(seed, units, weighted, direction):
    random = np.random.default_rng(seed)
    source, target = random.integers(units, size=(2, 3 * units))
    weights = random.uniform(0.1, 3, 3 * units) if weighted else None
    graph = directed_graph(units, source, target, weights, direction)
    dense = np.zeros((units, units))
    np.add.at(dense, (target, source), weights if weighted else 1)
    dense = (dense if weighted else np.sign(dense)) * (1 - np.eye(units))
    dense = dense if direction == FORWARD else dense.T
    x = random.normal(size=units)
    assert graph.neighbour_sums([x])[0] == pytest.approx(dense @ x)
    assert graph.transposed.neighbour_sums([x])[0] == pytest.approx(dense.T @ x)
    assert graph.mutual.neighbour_sums([x], squared=1)[0] == pytest.approx((dense * dense.T) @ x)

    (creators,) = graph.creators(np.ones(units, bool))
    shares = dense / np.maximum(1e-9, dense.sum(axis=1, keepdims=True))
    assert np.array(creators.audiences) == pytest.approx(shares.T[creators.units])
    assert creators.shares[0] == pytest.approx(shares.sum(axis=0).max() / shares.sum())

    cluster = np.arange(units) % 2
    together = cluster[:, None] == cluster
    rho_c = np.mean((dense * together).sum(axis=1) / np.maximum(1e-9, dense.sum(axis=1)))
    cohesion = graph.cohesion(cluster)
    assert cohesion.rho_c == pytest.approx(rho_c)
    assert cohesion.edges_inside.sum() == np.count_nonzero(dense * together)
    assert cohesion.edges_leaving[0] == np.count_nonzero(dense * ~together)
    starts, neighbours, gains, *_ = graph.objective(2, 0)
    is_inside = np.repeat(cluster, np.diff(starts)) == cluster[neighbours]
    assert gains[is_inside].sum() / 2 == pytest.approx(units * rho_c, rel=1e-5)


def test_reciprocity_and_both_degrees_are_igraphs():
    edges = follows().to_numpy()
    graph, whole = directed_graph(2400, *edges.T), igraph.Graph(2400, edges, directed=True)
    stats, columns = graph.stats(), graph.unit_columns
    assert stats.edges == whole.ecount()
    assert stats.directed.reciprocity == pytest.approx(whole.reciprocity())
    assert 0.02 < whole.reciprocity() < 0.2
    assert list(columns["in_degree"]) == whole.indegree()
    assert list(columns["out_degree"]) == whole.outdegree()
    assert stats.directed.in_degree.max == max(whole.indegree())
    assert stats.directed.in_degree.units_without == whole.indegree().count(0)
    assert stats.components == len(whole.connected_components("weak"))


@pytest.mark.parametrize("method", ["best", "reldg"])
def test_clusters_suit_the_direction_that_they_were_made_for(method):
    edges, design = follows(600).to_numpy(), Design(method=method, effort="low")
    graphs = [directed_graph(600, *edges.T, direction=way) for way in (FORWARD, BACKWARD)]
    own = [find_clusters(graph, 40, design, 0)[0] for graph in graphs]
    for graph, cluster, other in zip(graphs, own, own[::-1], strict=True):
        assert graph.cohesion(cluster).rho_c > graph.cohesion(other).rho_c


@pytest.mark.parametrize("direction", [FORWARD, BACKWARD])
def test_the_contrast_is_the_mean_over_redraws(direction):
    edges = follows(480).to_numpy()
    graph = directed_graph(480, *edges.T, direction=direction)
    cluster = find_clusters(graph, 16, Design(effort="low", leniency=0), 0)[0]
    randomizer = Randomizer.of(cluster, np.zeros(16, np.int32), Design())
    dense = np.zeros((480, 480))
    dense[tuple(edges.T[::-1] if direction == FORWARD else edges.T)] = 1
    dense /= np.maximum(1, dense.sum(axis=1, keepdims=True))
    arms, variants = randomizer.draw(randomizer.streams(0, "test", 4000))
    # Every cell has a quarter of the units.
    signs = (2 * variants - 1) * (2 * arms[:, cluster] - 1)
    gaps = (signs * (variants @ dense.T)).sum(axis=1) / 120
    contrast = expected_contrast(graph, randomizer.assign(0)).between_arms
    assert contrast == pytest.approx(gaps.mean(), abs=4 * gaps.std() / 4000**0.5)
