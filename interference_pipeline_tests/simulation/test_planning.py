"""The parts of a plan: the choice among candidates, the race, and the noise by length."""

import numpy as np
import pytest

from interference_pipeline.clustering.communities import count_communities
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.simulation import planning
from interference_pipeline.simulation.lengths import NoiseByLength
from interference_pipeline.simulation.past import PastDesign, PastExperiment
from interference_pipeline.simulation.planning import Planner, Power, recommend
from interference_pipeline.simulation.trials import Trial, gain, race
from interference_pipeline.spec import Analysis, Design
from interference_pipeline_tests.markets.shop import separate_categories


def candidate(clusters, detectable, combined=None, launch=None):
    unused = dict.fromkeys(("rho_c", "contrast", "std_error", "df", "strata_gain"), 1)
    return Power(
        clusters=clusters,
        strata=1,
        detectable=detectable,
        detectable_combined=combined,
        detectable_launch=launch,
        relative=None,
        relative_combined=None,
        **unused,
    )


def chosen(candidates, test="delta", **design):
    return recommend(candidates, Design(**design), Analysis(test=test)).clusters


@pytest.mark.parametrize(("launch", "recommended"), [(0.9, 24), (0.98, 770), (None, 770)])
def test_the_launch_effect_decides_and_the_spillover_breaks_ties(launch, recommended):
    candidates = [candidate(24, 9.0, launch=launch), candidate(770, 0.43, launch=1.0)]
    assert chosen(candidates) == recommended
    assert chosen(candidates, unit_arm=0) == 770


@pytest.mark.parametrize(("coarse", "recommended"), [(0.95, 800), (0.8, 20), (None, 800)])
def test_few_clusters_must_break_a_tie_by_more_than_their_noise(coarse, recommended):
    assert chosen([candidate(20, coarse), candidate(800, 1.0)]) == recommended


def test_the_verdicts_test_breaks_ties():
    candidates = [candidate(200, 1.0, 0.9), candidate(800, 2.0, 0.5)]
    assert (chosen(candidates), chosen(candidates, "combined")) == (200, 800)


def test_the_communities_of_a_market_are_its_categories():
    assert count_communities(separate_categories(37, 15)[0], 0) == 37


@pytest.mark.slow
def test_a_large_networks_search_ends_early_but_tries_the_files_own_number(monkeypatch):
    market, design = separate_categories(24, 100)[0], Design(clusters=239)
    monkeypatch.setattr(planning, "race", lambda trials, step: None)

    def counts():
        return [power.clusters for power in Planner(market, [], design, Analysis(), 0).compare()]

    every = counts()
    monkeypatch.setattr(planning, "FULL_EFFORT_UNITS", 0)
    assert {24, 239} <= set(counts()) < set(every)


def test_a_race_drops_a_poor_design_early_and_the_gain_over_it_is_clear():
    market, category = separate_categories(24, 25)
    random = np.random.default_rng(0)
    past = PastExperiment(
        market, {"y": Outcomes(MetricValues(random.normal(5, 1, 600)))}, Analysis(), 0
    )
    good, poor = (
        Trial(PastDesign(past, c, Design())) for c in (category, random.permutation(category))
    )
    race([good, poor], "")
    assert len(poor.launches) == 2
    found = gain(poor.run(2), good.run(2))
    assert found.is_clear and found.share > 0.5
    # A cluster arm of 300 independent outcomes has a standard error of 2/√300.
    assert good.launch.std_error == pytest.approx(2 / 300**0.5, rel=0.3)


@pytest.mark.parametrize("lasting", [0, 0.05, 1])
def test_the_noise_by_length_is_recovered_from_daily_outcomes(lasting):
    random = np.random.default_rng(0)
    daily = random.normal(0, lasting**0.5, 8000) + random.normal(size=(56, 8000))
    noise = NoiseByLength.fit({days: daily[:days].mean(axis=0).std() for days in (7, 14, 28)})
    assert noise.factor(56, 14) == pytest.approx(
        daily.mean(0).std() / daily[:14].mean(0).std(), rel=0.05
    )
    assert NoiseByLength.fit({7: 1.0, 14: 0.0}) is None
