import numpy as np
import pytest

from interference_pipeline.design.cells import CLUSTER_ARM, UNIT_ARM
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.delta import estimate_arm
from interference_pipeline.inference.sums import Reducer
from interference_pipeline.spec import Design

RANDOM = np.random.default_rng(0)
# Strata of odd sizes, so that an arm's number of clusters differs from draw to draw.
CLUSTER, STRATUM = RANDOM.integers(51, size=1500), RANDOM.permutation(np.arange(51) % 3)
Y, X = RANDOM.lognormal(size=(2, 1500))


def draws(**design):
    scheme = Randomizer.of(CLUSTER, STRATUM, Design(**design))
    return scheme.draw(scheme.streams(0, "test", 20))


@pytest.mark.parametrize("design", [{}, {"sample": 0.8, "unit_sample": 0.6}, {"unit_arm": 0}])
def test_the_sums_are_those_of_each_cluster_and_variant(design):
    arm, variant = draws(**design)
    sums, y, x = Reducer(CLUSTER, STRATUM, Y, X)(arm, variant), Y - Y.mean(), X - X.mean()
    in_cluster = np.argsort(STRATUM, kind="stable")[:, None] == CLUSTER
    has_variant = variant[..., None] == [0, 1]
    kinds = {"n": y**0, "y": y, "x": x, "yy": y * y, "xy": x * y, "xx": x * x}
    for name, values in kinds.items():
        expected = np.einsum("cu,duv,u->dcv", in_cluster, has_variant, values)
        assert getattr(sums, name) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["robust", "paper"])
@pytest.mark.parametrize("own", [UNIT_ARM, CLUSTER_ARM])
def test_leaving_out_the_other_arm_changes_no_estimate(own, method):
    reduce, (arm, variant) = Reducer(CLUSTER, STRATUM, Y, X), draws()
    fewer = reduce(arm, variant, own)
    assert fewer.arm.shape[1] == 27 and (fewer.arm != own).any()
    found, expected = (estimate_arm(sums, own, method) for sums in (fewer, reduce(arm, variant)))
    for name in ("effect", "variance", "df"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-10)
