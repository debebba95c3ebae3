"""The launch effect, against worlds whose truth is worked out without it."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest

from benchmarks import launch
from benchmarks.graphs import block_edges
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.estimate import Estimate, fieller_interval
from interference_pipeline.inference.global_effect import model_averaging
from interference_pipeline.inference.global_effect.effect import FittedMetric
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes, prepare_outcomes
from interference_pipeline.networks.features import SHARE_SCALE
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.networks.graph_model import GRAPH_FEATURES
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline.spec import Design
from interference_pipeline_tests.world import ROOT, social_graph

GRAPH = social_graph(3000)
TWO_ARMS = launch.Study(GRAPH, 60, Design(effort="low"))
ORDINARY = launch.Study(GRAPH, None, Design())


def drawn(study, number=0):
    population = launch.Population(study.graph, number)
    trial = study.trial(population, number)
    return population, trial, launch.World(population, 1.0 * (trial.assignment.variant == 1))


def near(interval, truth):
    return abs(interval.estimate - truth) < 3 * interval.std_error


def test_shares_are_the_weighted_means_of_a_dense_matrix():
    random = np.random.default_rng(0)
    dense = np.triu(random.random((40, 40)) * (random.random((40, 40)) < 0.1), 1)
    graph = MemoryGraph.from_edges(40, *np.nonzero(dense), dense[dense > 0])
    shares = random.integers(SHARE_SCALE + 1, size=(40, 5))

    def means(values, weight=1):
        weighted = (dense + dense.T) * weight
        return weighted @ values / np.maximum(1e-300, weighted.sum(axis=1, keepdims=True))

    share, by_degree, two_steps = graph.exposure_shares(shares.astype(np.uint16))
    assert share == pytest.approx(means(shares), abs=0.6)
    assert by_degree == pytest.approx(means(shares, np.sqrt(graph.degree)), abs=0.6)
    assert two_steps == pytest.approx(means(share), abs=0.6)


def test_the_average_is_that_of_each_model_solved_by_itself():
    population, trial, world = drawn(TWO_ARMS)
    y = population.outcome(launch.SHAPES["a mixture"], world, 0.2)
    fitted = FittedMetric.of(
        trial.exposure_model, prepare_outcomes(Outcomes(MetricValues(y)), trial.assignment, "none")
    )
    fit, likelihood = fitted.outcome.fit, fitted.outcome.fit.likelihood
    sizes = np.where(fitted.counterfactuals.sizes > 0, fitted.counterfactuals.sizes, 1)
    precision = model_averaging._prior_precision(
        likelihood.net_of_direct, likelihood.share_index, sizes
    )
    evidence, coefficients = [], []
    for chosen in itertools.product(
        [False, True], repeat=len(GRAPH_FEATURES.modelled) - len(GRAPH_FEATURES.direct)
    ):
        extra = len(GRAPH_FEATURES.direct) + np.flatnonzero(chosen)
        kept = np.r_[: len(GRAPH_FEATURES.direct), extra]
        matrix = likelihood.normal[np.ix_(kept, kept)] + np.diag(precision[kept])
        coefficients.append(solved := np.zeros(len(GRAPH_FEATURES.modelled)))
        solved[kept] = np.linalg.solve(matrix, likelihood.normal[kept, -1])
        fit_less_size = solved @ likelihood.normal[:-1, -1] - np.linalg.slogdet(matrix)[1]
        odds = (extra != likelihood.share_index).sum() * np.log(model_averaging.PRIOR_ODDS)
        evidence.append((fit_less_size + np.log(precision[extra]).sum()) / 2 + odds)
    chances = np.exp(evidence - np.max(evidence))
    assert fit.coefficients == pytest.approx(chances @ coefficients / chances.sum(), abs=1e-6)


@pytest.mark.slow
def test_a_quick_part_of_the_study():
    draws, shapes = 12, launch.TWELVE
    found = TWO_ARMS.run(range(draws), shapes)
    linear, ours = (launch.rmse(found[..., column]).mean() for column in (0, 2))
    assert ours < 0.7 * linear
    diffuse = list(shapes).index("diffuse")
    assert np.delete(found[..., 3], diffuse, axis=1).mean() >= 0.9
    assert found[:, diffuse, 4].mean() > 0.5 > found[:, 0, 4].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        TWO_ARMS,
        launch.Study(GRAPH, 100, Design(effort="low", sample=0.6, unit_sample=0.5)),
        launch.Study(GRAPH, None, Design(treated=0.1)),
    ],
    ids=["two arms", "subsampled", "a tenth treated"],
)
def test_intervals_cover_and_are_far_wider_than_the_error_only_with_a_warning(study):
    found = study.run(range(80), ["linear", "chat", "no spillover"])
    assert found[..., 3].mean(axis=0).min() >= 0.95 - 3 * (0.95 * 0.05 / 80) ** 0.5
    wide = np.median(found[..., 5], axis=0) >= 2 * launch.rmse(found[..., 2])
    # Where an end is unseen, the interval also pays for shapes that these outcomes do not have.
    assert (found[:, wide, 4].mean(axis=0) > 0.5).all()


@pytest.mark.parametrize(
    ("shape", "pattern"),
    [
        ("linear", "straight"),
        ("count", "grows_with_friends"),
        ("at least one", "saturates"),
        ("tipping", "tips"),
        ("chat", "treated_pairs"),
        ("controls only", "untreated_only"),
        ("in proportion", "grows_with_baseline"),
        ("influencers", "from_popular_friends"),
    ],
)
@pytest.mark.parametrize("study", [TWO_ARMS, ORDINARY], ids=["two arms", "ordinary"])
def test_a_strong_spillover_is_measured_and_its_shape_named(study, shape, pattern):
    (result,) = study.results(0, [shape], truth=3)
    assert near(result.effects.launch, 3) and abs(result.effects.launch.estimate - 3) < 0.3
    assert pattern in result.shape.patterns
    assert result.effects.bias.estimate == pytest.approx(
        result.unit_effect - result.effects.launch.estimate
    )
    ends = result.shape.treatment_curve[-1] - result.shape.control_curve[0]
    assert ends == pytest.approx(result.effects.launch.estimate)


def test_a_shape_that_no_model_has_is_warned_of():
    population, trial, world = drawn(ORDINARY)
    y = population.untreated + 2 * (world.s == 1) + 2 * (world.z * world.t > 0)
    result = analyze_metric(trial, Outcomes(MetricValues(y), MetricValues(population.before)))
    assert "fit_fails" in result.shape.doubts and "The fit fails" in " ".join(result.warnings)


def test_where_no_unit_is_near_an_end_it_says_so():
    dense = MemoryGraph.from_edges(1500, *block_edges(15, 100, 60, 0.5, 0).T)
    (result,) = launch.Study(dense, None, Design()).results(0, ["no spillover"], truth=5)
    assert "ends_unseen" in result.shape.doubts and result.conclusion != "close_enough"


def test_the_percentage_is_of_a_world_with_nobody_treated():
    population, trial, world = drawn(TWO_ARMS)
    level = 1 + 0.1 * (population.untreated - population.untreated.mean())
    result = analyze_metric(
        trial, Outcomes(MetricValues(level + 0.5 * world.s), MetricValues(population.before))
    )
    truth, found = 0.5 * (GRAPH.degree > 0).mean(), result.effects.launch
    assert result.control_mean > 1.2 and result.untreated_mean == pytest.approx(1, abs=0.01)
    assert found.relative == pytest.approx(truth, abs=0.02)
    # A larger effect means a lower mean with nobody treated, so their errors add up.
    assert found.relative_high - found.relative_low > 1.1 * (found.high - found.low)


def test_fiellers_bounds_are_where_the_difference_is_just_significant():
    top, bottom, covariance = Estimate(2, 0.25, 20), Estimate(-10, 1, 20), 0.2
    for ratio in fieller_interval(top, bottom, covariance, 0.05):
        variance = top.variance + 2 * ratio * covariance + ratio**2 * bottom.variance
        assert Estimate(top.value + ratio * bottom.value, variance, 20).p_value == pytest.approx(
            0.05
        )
    assert fieller_interval(top, Estimate(1, 1, 20), 0, 0.05) is None


def test_a_ratio_whose_denominator_spills_over_too():
    population, trial, world = drawn(TWO_ARMS)

    def metric(world):
        views = 10 * np.exp(population.level / 2) * (1 + world.t / 5)
        return MetricValues(views * (0.2 + 0.02 * population.untreated + 0.1 * world.s), views)

    everyone, nobody = (
        m.value.sum() / m.per.sum() for m in map(metric, (population.everyone, population.nobody))
    )
    before = MetricValues(
        metric(population.nobody).per * (0.2 + 0.02 * population.before),
        metric(population.nobody).per,
    )
    result = analyze_metric(trial, Outcomes(metric(world), before))
    assert near(result.effects.launch, everyone - nobody) and result.effects.launch.std_error < 0.02
    assert result.untreated_mean == pytest.approx(nobody, rel=0.1)


@pytest.mark.parametrize(
    "edges",
    [
        np.column_stack([np.arange(600), (np.arange(600) + 1) % 600]),
        np.arange(600).reshape(-1, 2),
        np.column_stack([np.arange(10, 600) % 10, np.arange(10, 600)]),
        social_edges(100, 400, 0),
    ],
    ids=["ring", "pairs", "hubs", "mostly isolated"],
)
def test_graphs_that_make_features_alike(edges):
    study = launch.Study(MemoryGraph.from_edges(600, *edges.T), None, Design())
    assert near(study.results(0, ["linear"], truth=2)[0].effects.launch, 2)


def test_a_huge_mean_changes_nothing():
    population, trial, world = drawn(ORDINARY)
    y, x = population.outcome(launch.SHAPES["chat"], world), population.before
    plain, moved = (
        analyze_metric(
            trial, Outcomes(MetricValues(y + shift), MetricValues(x + shift))
        ).effects.launch
        for shift in (0, 1e9)
    )
    assert (moved.estimate, moved.std_error) == pytest.approx(
        (plain.estimate, plain.std_error), rel=1e-3
    )


@pytest.mark.slow
def test_the_number_of_threads_changes_no_digit():
    code = (
        "from interference_pipeline_tests.inference.test_launch import ORDINARY\n"
        "print(ORDINARY.results(0, ['chat'])[0].model_dump_json())"
    )
    outputs = {
        subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | {"NUMBA_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads},
            cwd=ROOT,
            capture_output=True,
            check=True,
        ).stdout
        for threads in "13"
    }
    assert len(outputs) == 1
