"""A quick part of the studies. Bounds are the nominal rate plus three standard errors."""

import numpy as np
import pytest

from benchmarks import calibration, neighbours
from interference_pipeline_tests.world import social_graph

DRAWS = 300


def most(rate, draws=DRAWS):
    return rate + 3 * (rate * (1 - rate) / draws) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("scenario", calibration.MADE_UP)
def test_the_default_method_holds_its_level(scenario):
    assert calibration.false_alarms(scenario, DRAWS, redraws=0)[:, 0].mean() <= most(0.05)


@pytest.mark.slow
def test_the_papers_variance_fails_where_the_randomization_test_holds():
    _, paper, randomization, _ = calibration.false_alarms(
        "The same, 20% of clusters in the unit arm", DRAWS
    ).mean(axis=0)
    assert randomization <= most(0.05) < paper


def test_intervals_cover_with_few_clusters_and_weak_clustering():
    assert (1 - calibration.coverage((40, 0.05, 1), DRAWS).mean(axis=0)).max() <= most(0.05)


@pytest.mark.slow
def test_the_neighbour_and_combined_tests_hold_their_level_and_cover():
    study = neighbours.Study(social_graph(4000), 60, neighbours.OURS)
    null, strong = study.run(600), study.run(DRAWS, 1)
    assert (null[..., 3] <= 0.05).mean(axis=0).max() <= most(0.05, 600)
    assert ((strong[..., 1] > 1) | (strong[..., 2] < 1)).mean(axis=0).max() <= most(0.05)
    errors = null[..., 0].std(axis=0)
    assert errors[2] < errors[1] < errors[0]
    assert (null[..., 2] - null[..., 1]).mean(axis=0) / 3.92 == pytest.approx(errors, rel=0.12)


@pytest.mark.slow
def test_the_plans_power_is_the_power_found():
    found = neighbours.Study(social_graph(4000), 60, neighbours.OURS).planned_power(500)
    assert np.array([float(text[:-1]) for text in found]) == pytest.approx(
        [80, 80], abs=100 * (most(0.8, 500) - 0.8)
    )
