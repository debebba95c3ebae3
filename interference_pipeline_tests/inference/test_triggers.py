"""Triggered analysis, against worlds whose truth is worked out by treating everyone and nobody."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import interference_pipeline as ip
from benchmarks import launch, market, triggering
from benchmarks.triggering import Setting, Users
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.covariates import Covariates
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.networks.features import SHARE_SCALE
from interference_pipeline.spec import Design
from interference_pipeline_tests.inference.test_launch import near
from interference_pipeline_tests.markets.shop import made_up
from interference_pipeline_tests.world import command, social_graph

GRAPH = social_graph(6000)
TWO_ARMS = launch.Study(GRAPH, 60, Design(effort="low"))
EDGES = pd.DataFrame({"source": GRAPH.whole.owners, "target": GRAPH.whole.neighbours})


def analyses(setting, study=TWO_ARMS, modes=triggering.MODES):
    return next(triggering.results(study, [setting], 0, modes))


def ordinary_test(setting):
    users, z = Users(GRAPH, 0), np.random.default_rng(0).integers(2, size=GRAPH.units)
    triggered, y = users.under(setting, 1.0 * z)
    columns = {"variant": z, "seen": triggered, "before": users.population.before, "outcome": y}
    return pd.DataFrame({"unit_id": range(GRAPH.units)} | columns), users.launch_effect(setting)


def analyze(rows, **options):
    return ip.analyze(rows, baseline="before", graph=EDGES, triggered="seen", **options)


def test_shares_are_the_same_when_few_units_have_any():
    random = np.random.default_rng(0)
    is_treated = (random.random((GRAPH.units, 3)) < 0.5) & (random.random((GRAPH.units, 1)) < 0.1)
    shares = GRAPH.exposure_shares((is_treated * SHARE_SCALE).astype(np.uint16))
    assert shares[0][:, 1] == pytest.approx(
        GRAPH.neighbour_mean(is_treated[:, 1]) * SHARE_SCALE, abs=0.6
    )
    weight = np.sqrt(GRAPH.degree)
    weighted, total = GRAPH.neighbour_sums([is_treated[:, 1] * weight, weight])
    assert shares[1][:, 1] == pytest.approx(
        weighted / np.maximum(total, 1e-9) * SHARE_SCALE, abs=0.6
    )


def test_the_trigger_narrows_the_launch_effect_and_leaves_the_tests_alone():
    truth, (off, fixed, modelled) = analyses(Setting())
    assert near(fixed.effects.launch, truth) and near(modelled.effects.launch, truth)
    assert fixed.effects.launch.std_error < 0.4 * off.effects.launch.std_error
    assert modelled.effects.launch.std_error < 0.7 * off.effects.launch.std_error
    assert near(fixed.effects.launch_per_triggered, truth / triggering.RATE)
    assert near(fixed.effects.trigger_rate, 0) and fixed.triggering.units == 600
    assert off.triggering is off.effects.trigger_rate is off.effects.launch_per_triggered is None
    for result in (fixed, modelled):
        assert (result.p_value, result.combined_test) == (off.p_value, off.combined_test)
        curve = result.shape.treatment_curve[-1] - result.shape.control_curve[0]
        assert curve == pytest.approx(result.effects.launch.estimate, rel=0.02)


def test_modelled_adds_the_effect_that_goes_through_the_trigger():
    truth, (fixed, modelled) = analyses(
        Setting(own=0.5, friends=1, gap=1), modes=("fixed", "modelled")
    )
    assert near(modelled.effects.launch, truth) and fixed.effects.launch.high < 0.6 * truth
    assert near(modelled.effects.trigger_rate, 0.15)
    assert near(modelled.effects.launch_per_triggered, truth / 0.25)


def test_more_triggers_among_the_active_are_not_taken_for_an_effect():
    truth, (off, result) = analyses(
        Setting(effect=0, own=2, confounding=0.5), modes=["off", "modelled"]
    )
    assert truth == 0 and near(result.effects.launch, 0)
    assert near(result.effects.trigger_rate, 0.2)
    # The gap between those who trigger and the rest, times the rise, would be about 0.2.
    assert abs(result.effects.launch.estimate) < 0.1
    assert result.effects.launch.std_error < off.effects.launch.std_error


@pytest.mark.slow
@pytest.mark.parametrize("design", [{"unit_arm": 0}, {"unit_arm": 1}, {"sample": 0.5}])
def test_other_designs_give_the_launch_to_everyone(design):
    study = launch.Study(GRAPH, 60, Design(effort="low", **design))
    study.cluster = TWO_ARMS.cluster
    truth, (off, fixed) = analyses(Setting(effect=2), study, ("off", "fixed"))
    assert near(fixed.effects.launch, truth) and fixed.verdict_p_value == off.verdict_p_value
    assert fixed.effects.launch.std_error < 0.8 * off.effects.launch.std_error


@pytest.mark.slow
def test_a_ratio_whose_denominator_follows_the_trigger():
    rows, effect = ordinary_test(Setting())
    rows["views"] = 1 + 2 * rows["seen"]
    rows["outcome"] += 5 * rows["views"]
    result = analyze(rows, per="views", trigger="fixed")
    assert near(result.effects.launch, effect / 1.2) and result.effects.launch.low > 0
    assert near(result.effects.launch_per_triggered, effect / 0.3)


@pytest.mark.slow
def test_a_market_in_which_only_some_items_show_the_feature():
    study, random = market.Study(*made_up(), 24, Design(), visits=60), np.random.default_rng(0)
    shown, sales = random.random(study.market.units) < 0.2, study.sales["Logit"]
    usual = sales(shown & False)
    before, earlier = random.poisson(usual, (2, len(usual))).astype(float)
    trial = study.trial(before, 0)
    sold = 1.0 * random.poisson(sales(shown & (trial.assignment.variant == 1)))
    outcomes = Outcomes(MetricValues(sold), MetricValues(before))
    off = analyze_metric(trial, outcomes)
    for mode in ("fixed", "modelled"):
        experiment = replace(
            trial, analysis=trial.analysis.model_copy(update={"trigger": mode}), triggered=shown
        )
        result = analyze_metric(experiment, outcomes)
        assert near(result.effects.launch, np.mean(sales(shown) - usual))
        assert result.triggering.mode == mode and result.combined_test == off.combined_test
        assert (
            mode == "modelled"
            or result.effects.launch.std_error < 0.7 * off.effects.launch.std_error
        )
    history = Covariates(["history"], [MetricValues(earlier)])
    # A second noisy look at each item's level helps only where no effect swamps that noise.
    quiet = replace(outcomes, during=MetricValues(1.0 * random.poisson(usual)))
    plain, adjusted = (
        analyze_metric(trial, o) for o in (quiet, replace(quiet, covariates=history))
    )
    assert adjusted.effects.unit.std_error < plain.effects.unit.std_error


def test_a_false_claim_of_fixed_fails_its_check_and_a_true_one_is_named():
    result = analyze(ordinary_test(Setting(own=0.6))[0], trigger="fixed")
    assert (result.decision, result.conclusion) == ("check_failed",) * 2
    assert result.blockers[0].name == "trigger_fixed"
    result = analyze(ordinary_test(Setting())[0], trigger="fixed")
    assert result.decision == "ship" and "rests on your claim" in str(result)


def test_an_effect_of_units_that_the_record_misses_is_a_doubt():
    result = analyze(ordinary_test(Setting(logged=0.3, effect=5))[0])
    assert "untriggered_effect" in result.shape.doubts and result.decision == "inconclusive"


@pytest.mark.slow
def test_a_record_of_everyone_or_nobody_changes_nothing():
    rows, _ = ordinary_test(Setting())
    off = analyze(rows, trigger="off")
    everyone, nobody = analyze(rows.assign(seen=1)), analyze(rows.assign(seen=0))
    assert everyone.estimates == nobody.estimates == off.estimates
    assert everyone.warnings == off.warnings and "too few units triggered" in str(nobody.warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows["seen"] & rows["variant"].eq(1), "only the treatment variant"),
        (
            lambda rows: rows["seen"].astype(float).where(rows["seen"]),
            "is blank or NaN where it needs 1 or 0",
        ),
        (lambda rows: 2 * rows["seen"], "has '2' where it needs 1 or 0"),
    ],
)
def test_an_unusable_record_is_refused(change, message):
    with pytest.raises(ip.InterferenceError, match=message):
        analyze(ordinary_test(Setting())[0].assign(seen=change))


@pytest.mark.slow
def test_the_command_takes_the_same_options(tmp_path):
    rows, _ = ordinary_test(Setting())
    rows.assign(age=rows["unit_id"] % 7).to_csv(tmp_path / "t.csv", index=False)
    EDGES.to_csv(tmp_path / "g.csv", index=False)
    line = (
        "analyze-table",
        tmp_path / "t.csv",
        "--graph",
        tmp_path / "g.csv",
        "--covariates",
        "before, age",
    )
    text = " ".join(command(*line, "--triggered", "seen").out.split())
    assert (
        "600 units (10.0%) reached the feature" in text and "covariates ('before', 'age')" in text
    )
    assert "`trigger` needs `triggered`" in command(*line, "--trigger", "fixed").err


@pytest.mark.slow
def test_modelled_covers_the_truth_whatever_moves_the_trigger():
    settings = [
        Setting(friends=0.64, gap=1),
        Setting(effect=0, own=0.3, friends=0.3, confounding=0.3),
    ]
    runs = [
        [
            (r.effects.launch.low <= truth <= r.effects.launch.high)
            for truth, (r,) in triggering.results(TWO_ARMS, settings, number, ["modelled"])
        ]
        for number in range(100)
    ]
    # 11 misses of 100 or more have a chance of 1% at a true 5%.
    assert np.mean(runs, axis=0).min() >= 0.9
