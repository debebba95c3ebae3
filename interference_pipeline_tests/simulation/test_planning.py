import pytest

from interference_pipeline.simulation.planning import Power, recommend
from interference_pipeline.spec import Analysis


def candidate(clusters, detectable, combined=None):
    unused = dict.fromkeys(("rho_c", "contrast", "std_error", "df", "strata_gain"), 1)
    return Power(
        clusters=clusters,
        strata=1,
        detectable=detectable,
        detectable_combined=combined,
        relative=None,
        relative_combined=None,
        **unused,
    )


@pytest.mark.parametrize(("coarse", "recommended"), [(0.95, 800), (0.8, 20), (None, 800)])
def test_few_clusters_must_win_by_more_than_their_noise(coarse, recommended):
    candidates = [candidate(20, coarse), candidate(800, 1.0)]
    assert recommend(candidates, Analysis()).clusters == recommended


def test_the_verdicts_test_decides():
    candidates = [candidate(200, 1.0, 0.9), candidate(800, 2.0, 0.5)]
    assert recommend(candidates, Analysis()).clusters == 200
    assert recommend(candidates, Analysis(test="combined")).clusters == 800
