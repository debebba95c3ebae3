import datetime as dt

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from benchmarks.phases import Study, ramp_test
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.verdicts import correct_for_multiplicity
from interference_pipeline.report.summary import summarize
from interference_pipeline.spec import Analysis, Design
from interference_pipeline_tests.world import social_graph

CLUSTER, PHASE_OF_CLUSTER = np.arange(3000, dtype=np.int32) // 50, np.arange(60) // 20
JOINED, DAY = PHASE_OF_CLUSTER[CLUSTER], dt.date(2026, 3, 2)
NOISE = np.random.default_rng(0).normal(5, 1, (3, 3000))


def drawn_with(unit_arm):
    return Randomizer.of(CLUSTER, PHASE_OF_CLUSTER, Design(unit_arm=unit_arm)).assign(0)


def ramp_of(drawn, values, joined=JOINED):
    return ramp_test(drawn, joined, values, Outcomes(values[-1]), Analysis(adjust="none"))


def changes(ramp):
    return np.array([phase.change.estimate for phase in ramp.phases[1:]])


def test_a_change_is_that_of_the_clusters_that_were_in_both_phases():
    drawn = drawn_with(0)
    ramp = ramp_of(drawn, list(map(MetricValues, NOISE)))
    rows = pd.DataFrame({"phase": JOINED, "z": drawn.variant, "cluster": CLUSTER})

    def t_test(values, phase):
        means = rows.assign(y=values).groupby(["phase", "z", "cluster"])["y"].mean()[phase]
        gap = means[1].mean() - means[0].mean()
        return gap, gap / scipy.stats.ttest_ind(means[1], means[0]).statistic

    first, second, third = ramp.phases
    assert (first.effect.estimate, first.effect.std_error) == pytest.approx(t_test(NOISE[0], 0))
    expected = t_test(NOISE[1] - NOISE[0], 0)
    assert (second.change.estimate, second.change.std_error) == pytest.approx(expected)
    gaps, errors = np.transpose([t_test(NOISE[2] - NOISE[1], phase) for phase in (0, 1)])
    expected = gaps.mean(), np.hypot(*errors) / 2
    assert (third.change.estimate, third.change.std_error) == pytest.approx(expected)
    assert [phase.treated_share for phase in ramp.phases] == pytest.approx([1 / 6, 1 / 3, 1 / 2])


@pytest.mark.parametrize("unit_arm", [0, 0.5, 1])
def test_keener_newcomers_and_a_trend_are_no_move_but_a_shrinking_effect_is(unit_arm):
    drawn = drawn_with(unit_arm)
    plain = ramp_of(drawn, list(map(MetricValues, NOISE)))
    keener = [MetricValues(y + at + 3 * JOINED * drawn.variant) for at, y in enumerate(NOISE)]
    assert ramp_of(drawn, keener).p_value == pytest.approx(plain.p_value)
    shrinking = [
        MetricValues(y + drawn.variant * size) for y, size in zip(NOISE, (1, 1, 0.2), strict=True)
    ]
    moved = ramp_of(drawn, shrinking)
    assert changes(moved) == pytest.approx(changes(plain) - [0, 0.8])
    assert moved.p_value < 0.001


def test_a_ratio_does_not_move_with_its_denominator():
    drawn, per = drawn_with(0.5), np.arange(3000) % 4 + 1.0
    rates = NOISE + drawn.variant
    plain = ramp_of(drawn, [MetricValues(rate * per, per) for rate in rates])
    busier = [per * (1 + at * drawn.variant) for at in range(3)]
    ramp = ramp_of(
        drawn, [MetricValues(rate * n, n) for rate, n in zip(rates, busier, strict=True)]
    )
    assert changes(ramp) == pytest.approx(changes(plain))


def test_a_phase_without_data_spoils_only_its_own_step():
    ramp = ramp_of(drawn_with(0.5), [None, MetricValues(NOISE[1]), MetricValues(NOISE[2])])
    assert [phase.effect is None for phase in ramp.phases] == [True, False, False]
    assert ramp.p_value == ramp.phases[2].p_value and "none of the days" in ramp.problems[0]


@pytest.mark.parametrize(
    ("sizes", "words"), [((3, 1, 1), "points to interference"), ((3, 2, 1), "time has a part")]
)
def test_a_phase_that_enrols_nobody_tells_time_from_the_share_treated(sizes, words):
    drawn, noise = drawn_with(0.5), NOISE[[0, 1, 1]]
    noise[2] += np.tile([0.1, -0.1], 1500)
    values = [MetricValues(y + size * drawn.variant) for y, size in zip(noise, sizes, strict=True)]
    ramp = ramp_of(drawn, values, np.minimum(JOINED, 1))
    result = analyze_metric(ExperimentData(drawn, Analysis(redraws=0)), Outcomes(values[-1]))
    result = correct_for_multiplicity({"m": result.model_copy(update={"ramp": ramp})})["m"]
    assert words in summarize(result, "m").caveats[0]


def test_secondary_metrics_get_holms_correction_and_an_interim_look_no_answer():
    drawn = drawn_with(0.5)
    ramp = ramp_of(drawn, list(map(MetricValues, NOISE))).model_copy(update={"p_value": 0.03})
    result = analyze_metric(
        ExperimentData(drawn, Analysis(redraws=0)), Outcomes(MetricValues(NOISE[2]))
    )
    results = dict.fromkeys("abc", result.model_copy(update={"ramp": ramp}))
    assert [found.ramp.moved for found in correct_for_multiplicity(results).values()] == [
        True,
        False,
        False,
    ]
    assert {found.ramp.moved for found in correct_for_multiplicity(results, 0.001).values()} == {
        None
    }


@pytest.mark.slow
def test_a_quick_part_of_the_study():
    """With 400 draws a rate of 5% has a standard error of 1.1 points, and three are allowed."""
    study = Study(social_graph(3000), 200)
    alarms, budget_alarms, moved, with_spillover, _, budget = np.mean(
        [study.ramp_tests(number) for number in range(400)], axis=0
    )
    assert max(alarms, moved, with_spillover, budget_alarms) < 0.083 and budget > 0.5
