"""The tests and the launch effect in a market, with buyers whose rules the fit does not know."""

import numpy as np
import pandas as pd
import pytest

import interference_pipeline as ip
from benchmarks.buyers import VariedBuyers
from benchmarks.market import Study
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.metric_fit import MetricFit
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.simulation.past import PastDesign, PastExperiment
from interference_pipeline.spec import Analysis, Design
from interference_pipeline_tests.markets.shop import COLUMNS, made_up, separate_categories


@pytest.fixture(scope="module")
def study():
    return Study(*made_up(), 24, Design())


def test_logit_buyers_equal_a_count_of_their_choices(study):
    pairs, treated = study.tastes, np.arange(1200) % 2 == 0
    unit = np.repeat(np.arange(1200), np.diff(pairs.starts))
    sold = np.zeros(1200)
    for buyer in np.unique(pairs.buyers):
        own = pairs.buyers == buyer
        appeal = pairs.weights[own] * np.where(treated[unit[own]], 1.3, 1)
        whole = pairs.weights[own].sum()
        sold[unit[own]] += whole * appeal / (appeal.sum() + whole * 0.4 / 0.6)
    buyers = VariedBuyers(pairs, 1)
    assert buyers.logit(treated) == pytest.approx(sold)
    assert buyers.limited_stock(treated, np.full(1200, 9.0)) == pytest.approx(sold.clip(0, 9))


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["No competition", "Logit", "Limited stock"])
def test_the_launch_effect_is_near_the_truth_where_the_ordinary_one_is_not(study, mechanism):
    launch, covers, ordinary, _, by_delta, by_exposure = study.run(mechanism, range(100)).mean(0)
    assert launch == pytest.approx(1, abs=0.15) and covers >= 0.9
    if mechanism == "No competition":
        # 11 of 100 or more has a chance of 1% at a true 5%.
        assert max(by_delta, by_exposure) <= 0.1
    else:
        assert ordinary > 2 and by_exposure > 0.8


@pytest.mark.parametrize("design", [{"unit_arm": 0}, {"sample": 0.5}])
def test_other_designs_give_the_whole_markets_launch(study, design):
    other = Study(study.market, study.tastes, 24, Design(**design), visits=60)
    result = other.result("Logit", 0)
    total = result.effects.market_launch
    assert result.market_units == 1200
    assert total.estimate == pytest.approx(1200 * result.effects.launch.estimate)
    assert total.estimate == pytest.approx(1200 * other.truth("Logit"), abs=3 * total.std_error)
    assert total.low > 0


def test_an_effect_that_owes_nothing_to_volume_is_not_made_to(study):
    trial = study.trial(study.market.volume, 0)
    treated, noise = trial.assignment.variant, np.random.default_rng(0).normal(0, 0.05, 1200)
    rating = 4 + 0.5 * treated - 0.3 * study.market.neighbour_mean(treated) + noise
    launch = analyze_metric(trial, Outcomes(MetricValues(rating))).effects.launch
    assert launch.estimate == pytest.approx(0.2, abs=3 * launch.std_error)
    assert launch.std_error < 0.05


def test_an_ordinary_test_is_screened_from_its_table(study, tmp_path):
    pairs, random = study.tastes, np.random.default_rng(0)
    listing = np.repeat(np.arange(1200), np.diff(pairs.starts))
    log = pd.DataFrame({"listing": listing, "buyer": pairs.buyers, "views": pairs.weights})
    graph, buyers = {"path": log, "weight": "views"} | COLUMNS, VariedBuyers(pairs, 60)

    def analyzed(treated, units=1200, **columns):
        table = pd.DataFrame({"unit_id": range(1200), "variant": treated})
        table["outcome"], table["seen"] = random.poisson(buyers.logit(treated)), study.market.volume
        return ip.analyze(table[:units], graph=graph, **columns)

    result = analyzed(treated := random.random(1200) < 0.5, baseline="seen")
    share, words = result.effects.cannibalized, " ".join(str(result).split())
    assert (result.verdict, result.conclusion) == ("detected", "biased")
    assert share.low < 1 - 10 * study.truth("Logit") / result.unit_effect < share.high
    assert "the other units that share a value of “buyer”" in words and "exposure test" in words
    assert "neighbour" not in words and "friend" not in words
    assert "the whole market of 1,200 units" in words and "listings" not in words
    graph["eligible"] = str(tmp_path / "some.csv")
    pd.DataFrame({"unit_id": range(600)}).to_csv(graph["eligible"], index=False)
    part = " ".join(str(analyzed(treated, 600, baseline="seen")).split())
    share = (
        study.market.volume[:600].sum() / pairs.totals[np.unique(pairs.buyers[listing < 600])].sum()
    )
    assert "whole market" not in part and f"hold {share:.1%} of the volume" in part
    del graph["eligible"]
    ratio = analyzed(treated, per="seen").effects
    assert ratio.launch.relative == pytest.approx(0.102, abs=0.04) and not ratio.market_launch
    assert analyzed(study.cluster % 2 == 0).conclusion == "check_failed"


@pytest.mark.parametrize("categories", [26, 30])
def test_clusters_that_hold_all_demand_keep_the_fit_as_sharp_as_the_arms(categories):
    """These counts give the arms chances of treatment that differ by rounding."""
    market, category = separate_categories(categories, 50)
    random = np.random.default_rng(0)
    level = random.lognormal(0, 0.5, categories)[category] * market.volume
    outcomes = Outcomes(*(MetricValues(level + random.normal(0, level**0.5)) for _ in range(2)))
    tried = PastDesign(PastExperiment(market, {"y": outcomes}, Analysis(), 0), category, Design())
    ratios = []
    for number in range(10):
        fit = MetricFit(tried.draw(number), outcomes)
        by_delta, launch = fit.tests.delta.estimate, fit.launch_effects.launch.effect
        assert fit.tests.combined.margin(0.05) <= 1.25 * by_delta.margin(0.05)
        pairs = (fit.model.linear_spillover, by_delta), (launch, fit.cluster_effect)
        ratios.append([a.std_error / b.std_error for a, b in pairs])
    assert np.max(ratios) < 2 and np.mean(ratios) < 1.2
