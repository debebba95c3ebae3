from collections import Counter
from math import comb

import numpy as np
import pytest
from scipy import stats

from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.design.feasibility import count_strata, fewest_clusters
from interference_pipeline.design.randomizer import Randomizer, assign
from interference_pipeline.errors import DesignError
from interference_pipeline.spec import Design


def scheme(clusters, size, strata=1, **design):
    cluster = np.arange(clusters * size, dtype=np.int32) % clusters
    return Randomizer.of(cluster, np.arange(clusters) % strata, Design(**design))


def draw(of, draws):
    return of.draw(of.streams(0, "test", draws))


@pytest.mark.parametrize(
    ("of", "allowed"),
    [
        (scheme(4, 2), comb(4, 2) * 2 * comb(4, 2)),
        (scheme(5, 2, sample=0.8), 5 * comb(4, 2) * 2 * comb(4, 2)),
        (scheme(4, 2, unit_sample=0.5), comb(4, 2) * 2 * comb(4, 2) * 2),
        (scheme(4, 2, randomization="bernoulli"), comb(4, 2) * 2 * (2**4 - 2)),
        (scheme(8, 1, strata=2), (comb(4, 2) * 2 * 2) ** 2),
        (scheme(5, 2, unit_arm=0.4), comb(5, 2) * (3 + 3) * comb(4, 2)),
    ],
)
def test_every_allowed_assignment_has_the_same_chance(of, allowed):
    seen = Counter(map(bytes, np.hstack(draw(of, 100 * allowed))))
    assert len(seen) == allowed
    assert stats.chisquare(list(seen.values())).pvalue > 0.001


def test_bernoulli_counts_are_binomial_without_the_extremes():
    arm, variant = draw(of := scheme(4, 3, treated=0.3, randomization="bernoulli"), 20_000)
    seen = np.bincount(((arm[:, of.cluster] == 0) * variant).sum(axis=1), minlength=7)
    chances = stats.binom(6, 0.3).pmf(range(1, 6))
    assert seen[0] == seen[6] == 0
    assert stats.chisquare(seen[1:6], 20_000 * chances / chances.sum()).pvalue > 0.001


def test_shares_hold_in_every_stratum():
    drawn = scheme(100, 10, 2, sample=0.8, unit_arm=0.25, unit_sample=0.5, treated=0.2).assign(3)
    assert drawn.cell_sizes.tolist() == [[[40, 10], [240, 60]]] * 2
    assert (drawn.variant == OUTSIDE).sum() == 300


def test_each_step_has_its_own_stream():
    plain, other = (
        scheme(40, 10).assign(1),
        scheme(40, 10, unit_sample=0.5, randomization="bernoulli").assign(1),
    )
    whole = plain.arm_of_unit == 1
    assert (plain.arm == other.arm).all() and (plain.variant == other.variant)[whole].all()


@pytest.mark.parametrize(
    "design", [{}, {"unit_arm": 0.2}, {"treated": 0.1}, {"sample": 0.3, "unit_arm": 0.8}]
)
def test_the_stated_minimum_is_where_designs_start_to_work(design):
    def works(clusters):
        arm, variant = draw(scheme(clusters, 1, **design), 200)
        return (
            min(
                cell.sum(axis=1).min()
                for cell in (arm == 0, (arm == 1) & (variant == 0), (arm == 1) & (variant == 1))
            )
            >= 2
        )

    fewest = fewest_clusters(Design(**design))
    assert not works(fewest - 1) and all(map(works, range(fewest, fewest + 30)))


def test_impossible_designs_are_refused_with_numbers_that_work():
    with pytest.raises(DesignError, match="at least 40 clusters, or at most 2 strata"):
        count_strata(20, Design(strata=5))
    assert count_strata(200, Design()) == 8
    of = scheme(8, 2)
    with pytest.raises(DesignError, match="unit arm"):
        assign(of.cluster, of.stratum, Design(unit_sample=0.25), 0)
