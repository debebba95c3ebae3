"""Each formula against a list of all assignments, as the product's own assigner draws them."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest

from benchmarks import theory
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.delta import Arms
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.sums import Reducer, cluster_sums
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.spec import Analysis, Design

CONTROL = np.array([3, 5, 4, 9, 7, 8, 1, 2, 6, 4, 4, 7, 10, 6, 5, 2, 8, 3, 7, 1, 9.0])
CLUSTER, STRATUM = np.arange(21, dtype=np.int32) // 3, np.zeros(7, np.int32)
TREATED = CONTROL + 12 * (CLUSTER >= 4)
COUNTS, DESIGN = theory.Counts(4, 5, 2, 2), Design(unit_arm=3 / 7, treated=4 / 9)
RING = MemoryGraph.from_edges(21, np.arange(21), (np.arange(21) + 1) % 21)


@pytest.fixture(scope="module")
def everything():
    scheme = Randomizer.of(CLUSTER, STRATUM, DESIGN)
    drawn = np.hstack(scheme.draw(scheme.streams(0, "all", 600_000)))
    listed = drawn[np.unique(drawn @ 2 ** np.arange(28), return_index=True)[1]]
    assert len(listed) == 35 * 6 * 126
    return listed[:, :7].copy(), listed[:, 7:].copy()


def ring_share(variant):
    return (np.roll(variant, 1, -1) + np.roll(variant, -1, -1)) / 2


def difference(y, variant, among=True):
    return np.mean(y, axis=-1, where=among & (variant == 1)) - np.mean(
        y, axis=-1, where=among & (variant == 0)
    )


def deltas(everything, y):
    arm, variant = everything
    return difference(y, variant, arm[:, CLUSTER] == 0) - difference(
        y, variant, arm[:, CLUSTER] == 1
    )


def subsets(n, k):
    return np.array([np.isin(range(n), chosen) for chosen in combinations(range(n), k)]).astype(int)


def test_lemma_1():
    variant, treated, control = subsets(9, 4), TREATED[8:17], CONTROL[8:17]
    listed = difference(np.where(variant, treated, control), variant).var()
    assert theory.unit_design_variance(treated, control, 4) == pytest.approx(listed)


def test_lemma_2():
    variant = subsets(7, 3)[:, CLUSTER]
    listed = difference(np.where(variant, TREATED, CONTROL), variant).var()
    assert theory.cluster_design_variance(TREATED, CONTROL, CLUSTER, 3) == pytest.approx(listed)


def test_theorem_1(everything):
    listed = deltas(everything, np.where(everything[1], TREATED, CONTROL))
    assert listed.mean() == pytest.approx(0, abs=1e-9)
    assert theory.delta_variance(TREATED, CONTROL, CLUSTER, COUNTS) == pytest.approx(listed.var())


def test_theorem_2_is_no_upper_bound_when_effects_vary(everything):
    arm, variant = everything
    control = Reducer(CLUSTER, STRATUM, CONTROL, None)(arm, variant)
    # A reducer holds one outcome for all draws, so the treated units' sums are put in by hand.
    for sums, power in ((control.y, 1), (control.yy, 2)):
        sums[..., 1] = ((TREATED - control.offset) ** power * variant).reshape(-1, 7, 3).sum(axis=2)
    assert Arms.of(control, "paper").variance.mean() == pytest.approx(37.761839)
    assert theory.delta_variance(TREATED, CONTROL, CLUSTER, COUNTS) == pytest.approx(48.047553)


def test_theorem_3_and_its_place_in_the_result(everything):
    listed = deltas(everything, np.tile(CONTROL, (len(everything[0]), 1))).var()
    assert theory.fisher_variance(CONTROL, CLUSTER, COUNTS) == pytest.approx(listed)
    assert listed == pytest.approx(6.333267)
    drawn = Assignment(CLUSTER, STRATUM, everything[0][5000], everything[1][5000])
    assert analyze_metric(
        ExperimentData(drawn), Outcomes(MetricValues(CONTROL))
    ).fisher_std_error ** 2 == pytest.approx(listed)


def test_lemma_3():
    by_unit, by_cluster = subsets(21, 3), subsets(7, 3)[:, CLUSTER]
    unit, cluster = (difference(2 * v + 3 * ring_share(v), v).mean() for v in (by_unit, by_cluster))
    assert theory.expected_unit_effect(2, 3, 21) == pytest.approx(unit)
    assert theory.expected_cluster_effect(2, 3, 2 / 3, 7) == pytest.approx(cluster)


def test_theorem_4_and_the_expected_contrast(everything):
    arm, variant = everything
    listed = deltas(everything, variant + ring_share(variant)).mean()
    assert theory.expected_delta(1, 2 / 3, 7, COUNTS) == pytest.approx(listed)
    assert listed == pytest.approx(-0.708333, abs=1e-6)
    assert expected_contrast(
        RING, Assignment(CLUSTER, STRATUM, arm[0], variant[0])
    ).between_arms == pytest.approx(-listed)


@pytest.mark.slow
def test_the_expected_contrast_with_strata_sampling_and_thinning():
    random, cluster = np.random.default_rng(0), np.arange(200, dtype=np.int32) // 10
    source = random.integers(200, size=600)
    graph = MemoryGraph.from_edges(200, source, (source + random.integers(1, 30, 600)) % 200)
    scheme = Randomizer.of(cluster, np.arange(20) // 10, Design(sample=0.8, unit_sample=0.6))
    gaps = []
    for drawn in map(scheme.assign, range(1500)):
        share = graph.neighbour_mean(drawn.variant == 1)
        gaps.append(
            Arms.of(cluster_sums(drawn, share, None)).effect[0]
            + expected_contrast(graph, drawn).between_arms
        )
    assert abs(np.mean(gaps)) < 3 * np.std(gaps) / len(gaps) ** 0.5 < 0.01


def test_theorem_5():
    treated, control = TREATED[6:18], CONTROL[6:18]
    variant = np.array(list(product([0, 1], repeat=12)))[1:-1]
    listed = difference(np.where(variant, treated, control), variant).var()
    gap = abs(listed - theory.unit_design_variance(treated, control, 6))
    assert 0 < gap <= theory.bernoulli_variance_gap(treated, control, 6) < np.inf
    assert theory.bernoulli_variance_gap(treated, control, 1) == np.inf


def test_the_randomization_p_value_matches_the_full_list(everything):
    drawn = Assignment(CLUSTER, STRATUM, everything[0][5000], everything[1][5000])
    y = CONTROL + 4 * drawn.variant * (drawn.arm_of_unit + 1)
    result = analyze_metric(
        ExperimentData(replace(drawn, design=DESIGN), Analysis(redraws=40_000)),
        Outcomes(MetricValues(y)),
    )
    with np.errstate(all="ignore"):
        arms = Arms.of(
            Reducer(CLUSTER, STRATUM, y - result.unit_effect * drawn.variant, None)(*everything)
        )
        size = np.nan_to_num(abs(arms.effect) / arms.variance**0.5, nan=np.inf)
    assert result.randomization_p_value == pytest.approx(
        (size >= size[5000] - 1e-9).mean(), abs=0.008
    )
