"""A market's sums, its sample for clustering, and its clusters."""

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from interference_pipeline.clustering import methods
from interference_pipeline.clustering.bounds import size_bounds
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.design.randomizer import assign
from interference_pipeline.networks import market_objective
from interference_pipeline.networks.features import SHARE_SCALE
from interference_pipeline.networks.market import Market, Pairs
from interference_pipeline.spec import Design
from interference_pipeline_tests.markets.shop import SIDES, made_up

UNITS = 6
ROWS = st.lists(
    st.tuples(st.integers(0, UNITS + 1), st.integers(0, 4), st.sampled_from([-1, 0.3, 1, 7])),
    min_size=1,
    max_size=30,
)


def dense(rows, units):
    x = np.zeros((1 + max(b for _, b, _ in rows), max(units, 1 + max(u for u, _, _ in rows))))
    for unit, buyer, weight in sorted(rows, key=lambda row: row[2]):
        x[buyer, unit] += weight
    x = x.clip(0)[x.clip(0).sum(axis=1) > 0]
    ties = (x.T @ (x / x.sum(axis=1, keepdims=True)))[:units, :units]
    return ties - np.diag(ties.diagonal()), x.sum(axis=0)[:units]


def market_of(rows, units):
    unit, buyer, weight = np.array(rows).T
    return Market(Pairs.from_rows(units, unit.astype(int), buyer.astype(int), weight * 1.0), SIDES)


def gains_of(objective):
    starts, neighbours, gains, mass, _ = objective
    return scipy.sparse.csr_array((gains, neighbours, starts), (len(mass),) * 2).toarray()


@given(ROWS)
def test_sums_equal_those_on_the_whole_fold(rows):
    market, (ties, volume) = market_of(rows, UNITS), dense(rows, UNITS)
    group, values = np.arange(UNITS) % 2, np.random.default_rng(0).random((11, UNITS))
    assert market.volume == pytest.approx(volume)
    assert market.strength == pytest.approx(ties.sum(axis=1))
    assert ((market.degree > 0) == ties.any(axis=1)).all()
    assert market.neighbour_sums(list(values)) == pytest.approx(values @ ties, abs=1e-12)
    assert market.weight_inside(group) == pytest.approx(
        (ties * np.equal.outer(group, group)).sum(axis=1)
    )
    shares = market.exposure_shares((SHARE_SCALE * values.T).astype(np.uint16))[0].T / SHARE_SCALE
    assert shares * market.strength == pytest.approx(values @ ties, abs=1e-3)
    components = scipy.sparse.csgraph.connected_components(ties)[0]
    assert market.stats().components == components


def test_the_sample_is_exact_for_small_baskets_and_unbiased_for_large_ones(monkeypatch):
    rows = [(unit, 0, 1 + unit % 5) for unit in range(20)] + [(0, 1, 2), (1, 1, 1), (2, 1, 1)]
    market, ties = market_of(rows, 20), dense(rows, 20)[0]
    expected = 2 * ties / ties.sum(axis=1).mean()
    assert gains_of(market.objective(2, 0)) == pytest.approx(expected, rel=1e-5)
    assert not market.clustering_notes()
    monkeypatch.setattr(market_objective, "MAX_PARTNERS", 2)
    draws = np.array([gains_of(market.objective(2, n)) for n in range(1000)])
    assert (np.abs(draws.mean(axis=0) - expected) <= 4.5 * draws.std(axis=0) / 1000**0.5).all()
    assert "190 ties that they make, clustering saw a sample of 40." in market.clustering_notes()[0]


def test_a_buyer_of_ten_thousand_units_costs_ties_in_step_with_its_rows():
    market = market_of([(unit, 0, 1) for unit in range(10_000)], 10_000)
    assert len(market.objective(2, 0).gains) <= 2 * 32 * 10_000
    treated = np.arange(10_000) < 2500
    assert market.neighbour_mean(treated) == pytest.approx((2500 - treated) / 9999)


@pytest.mark.parametrize("with_kaminpar", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_clusters_balance_counts_and_volume_and_keep_the_categories(monkeypatch, with_kaminpar):
    if not with_kaminpar:
        monkeypatch.setattr(methods, "kaminpar_is_installed", lambda: False)
    market = made_up()[0]
    cluster = find_clusters(market, 24, Design(), 0)[0]
    found, bounds = market.cohesion(cluster).stats(0), size_bounds(1200, 24, 0.01)
    assert bounds.smallest <= found.min_size and found.max_size <= bounds.largest
    assert found.volume_range == pytest.approx((1, 1), abs=0.02)
    # Four fifths of each of two rows lie in the buyer's category, less a unit's ties to itself.
    assert found.rho_c > 0.5
    assert (find_clusters(market, 24, Design(), 0)[0] == cluster).all()


def test_a_best_seller_gets_the_smallest_company_and_a_warning():
    pairs = made_up()[1]
    weights = pairs.weights.copy()
    weights[: pairs.starts[1]] = 8000 / pairs.starts[1]
    totals = np.bincount(pairs.buyers, weights)
    market = Market(pairs._replace(weights=weights, totals=totals), SIDES)
    cluster = find_clusters(market, 24, Design(), 0)[0]
    volumes = np.bincount(cluster, market.volume)
    others = np.delete(volumes, cluster[0])
    assert others.max() < 1.1 * others.min()
    assert volumes[cluster[0]] - 8000 < others.min() / 2
    assert "One unit alone has 21." in market.cluster_warnings(cluster)[0]


def test_the_expected_contrast_is_that_of_redraws():
    market = made_up()[0]
    cluster, gaps = find_clusters(market, 24, Design(effort="low"), 0)[0], []
    for seed in range(300):
        drawn = assign(cluster, np.zeros(24, np.int32), Design(), seed)
        exposure = market.neighbour_sums([drawn.variant])[0] / market.strength.mean()
        means = np.bincount(drawn.cell_of_unit, exposure) / np.bincount(drawn.cell_of_unit)
        gaps.append(means[3] - means[2] - means[1] + means[0])
    found = expected_contrast(market, drawn).between_arms
    assert found == pytest.approx(np.mean(gaps), abs=4 * np.std(gaps) / 300**0.5)
