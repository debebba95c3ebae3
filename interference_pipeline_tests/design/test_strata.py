import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from interference_pipeline.design.strata import balanced_assignment, balanced_kmeans


@given(st.integers(0, 9999), st.integers(1, 5), st.integers(0, 30), st.booleans())
def test_the_assignment_step_is_optimal_from_any_prices(seed, groups, more, tied):
    random, points = np.random.default_rng(seed), groups + more
    cost = (
        random.integers(3, size=(points, groups)) * 1.0 if tied else random.random((points, groups))
    )
    group = balanced_assignment(cost, random.normal(size=groups))
    totals = []
    for larger in itertools.combinations(range(groups), points % groups):
        seats = cost[:, [*list(range(groups)) * (points // groups), *larger]]
        totals.append(seats[linear_sum_assignment(seats)].sum())
    assert np.ptp(np.bincount(group, minlength=groups)) <= 1
    assert cost[np.arange(points), group].sum() == pytest.approx(min(totals))


def test_strata_find_groups_whatever_their_scale():
    random, truth = np.random.default_rng(0), np.arange(120) % 4
    covariates = np.column_stack([truth % 2, truth // 2, np.zeros(120)]) + random.normal(
        0, 0.05, (120, 3)
    ) * [1, 1, 0]
    stratum = balanced_kmeans(covariates * [1e6, 1e-3, 1], 4, 0)
    assert len(set(zip(stratum, truth, strict=True))) == 4
