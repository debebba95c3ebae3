"""Segments, weeks and newcomers, on tables and on arrays."""

import datetime as dt
from itertools import pairwise

import numpy as np
import pytest
import scipy

import interference_pipeline as ip
from benchmarks import breakdowns
from interference_pipeline.checks.newcomers import newcomer_checks
from interference_pipeline.design.randomizer import assign
from interference_pipeline.errors import InputError
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Period
from interference_pipeline.inference.result import main_rows
from interference_pipeline.inference.segmentation import Attribute, segments_of
from interference_pipeline.inference.verdicts import correct_for_multiplicity
from interference_pipeline.inputs.days import Window
from interference_pipeline.lifecycle.stages._weeks import weeks_of
from interference_pipeline.spec import Design
from interference_pipeline_tests.breakdowns.test_variants import EDGES, UNITS
from interference_pipeline_tests.world import social_graph, succeeds, treated_share

DAY, CLUSTER = dt.date(2026, 1, 5), np.arange(2400, dtype=np.int32) // 50


@pytest.fixture(scope="module")
def table():
    """Only the units on ios feel the spillover."""
    rows, random = ip.assign(UNITS, seed=2).astype({"unit_id": int}), np.random.default_rng(1)
    treated = rows.set_index("unit_id")["variant"].eq("treatment")
    rows["platform"] = random.choice(["ios", "web", "android"], len(rows))
    rows["plan"] = random.choice(["free", "paid"], len(rows))
    spillover = 2 * rows["platform"].eq("ios") * treated_share(EDGES, treated).to_numpy()
    return rows.assign(outcome=random.normal(10, 0.5, len(rows)) + treated.to_numpy() + spillover)


def test_a_segments_launch_effect_counts_the_neighbours_of_every_segment(table):
    result = ip.analyze(table, graph=EDGES, segments=["platform", "plan", "degree"])
    rows = result.to_frame().set_index(["segment", "estimand"])
    for platform, truth in {"ios": 3, "web": 1, "android": 1}.items():
        launch = rows.loc[f"platform={platform}", "launch"]
        assert truth - 0.7 < launch["low"] < truth < launch["high"]
        in_segment = table[table["platform"].eq(platform) & table["arm"].eq("unit")]
        means = in_segment.groupby("variant")["outcome"].mean()
        assert rows.loc[f"platform={platform}", "unit"]["estimate"] == pytest.approx(
            means["treatment"] - means["control"]
        )
    assert [test.differs for test in result.segments] == [True, False, False]
    assert "higher for “platform=ios”" in str(result)
    whole = ip.analyze(table, graph=EDGES)
    assert (result.decision, result.effects) == (whole.decision, whole.effects)


def test_the_command_takes_segments_and_says_why_some_cannot_be_had(table, tmp_path):
    table.to_csv(file := tmp_path / "table.csv", index=False)
    result = succeeds("analyze-table", file, "--segments", "plan, degree,baseline")
    assert {row["segment"] for row in result["estimates"]} == {None, "plan=free", "plan=paid"}
    problems = [test["problem"] for test in result["segments"]]
    assert problems == [None, "There is no graph.", "There is no baseline."]
    for name, words in {"outcome": "not known before", "pln": "Did you mean 'plan'"}.items():
        with pytest.raises(InputError, match=words):
            ip.analyze(table, segments=name)


def cut(values, categories=(), is_amount=False):
    draw = assign(CLUSTER, np.zeros(48, np.int32), Design(), 0)
    found = segments_of(Attribute(np.asarray(values), categories), draw, is_amount=is_amount)
    return {label: int(units.sum()) for label, units in found.items()}


def test_small_segments_are_pooled_and_numbers_are_cut_into_thirds():
    unit, names = np.arange(2400), ["", "a", *map(str, range(40))]
    assert cut(np.minimum(unit % 4, 2) + (unit % 4 > 1) * (unit % 40), names) == {
        "unknown": 600, "a": 600, "other": 1200,
    }  # fmt: skip
    assert cut(np.where(unit % 100, unit % 2, 2), ["a", "b", "rare"]) == {"a": 1176, "b": 1200}
    # Two segments have units enough, but each lies in seven clusters.
    assert cut(np.minimum(CLUSTER // 7, 2), ["x", "y", "z"]) == {"z": 1700, "other": 700}
    assert cut(unit % 30 * 1.0) == {"low": 800, "middle": 800, "high": 800}
    assert cut(np.where(unit % 3, unit % 2, np.nan)) == {"0": 800, "1": 800, "unknown": 800}
    assert cut(1.0 * (unit % 5 == 0), is_amount=True) == {"low": 1920, "high": 480}
    assert cut(1.0 * (unit % 5 > 0), is_amount=True) == {"low": 480, "high": 1920}


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        (2, {}),
        (7, {"third 1": 2, "third 2": 2, "third 3": 3}),
        (14, {"week 1": 7, "week 2": 7}),
        (17, {"week 1": 7, "week 2": 10}),
        (18, {"week 1": 7, "week 2": 7, "week 3": 4}),
        (105, {f"weeks {w} to {w + 1}": 14 for w in range(1, 14, 2)} | {"week 15": 7}),
    ],
)
def test_every_day_is_in_one_period(days, expected):
    weeks = weeks_of(Window(DAY, DAY + dt.timedelta(days - 1)))
    assert {name: window.length for name, window in weeks.items()} == expected
    assert all((b.first - a.last).days == 1 for a, b in pairwise(weeks.values()))


@pytest.fixture(scope="module")
def draw():
    return breakdowns.Draw(social_graph(), CLUSTER, 0)


def by_week(draw, values, days=(None,) * 3):
    firsts = [DAY + dt.timedelta(7 * week) for week in range(3)]
    weeks = [
        Period(f"week {w + 1}", firsts[w], firsts[w], MetricValues(values[w]), days[w])
        for w in range(3)
    ]
    return analyze_metric(draw.experiment(), draw.outcomes(np.mean(values, axis=0), weeks=weeks))


def test_a_weeks_effects_are_those_of_analyzing_that_week_alone(draw):
    share = draw.graph.neighbour_mean(draw.z[1])
    values = [draw.level + draw.noise() + draw.z[1] + week * share for week in range(3)]
    result = by_week(draw, values)
    last = main_rows(result.estimates, period="week 3")
    alone = analyze_metric(draw.experiment(), draw.outcomes(values[2])).effects
    assert last["unit"].interval == alone.unit
    assert last["launch"].estimate == pytest.approx(alone.launch.estimate, abs=0.02)
    change = result.trend.slopes["launch"].change
    assert result.trend.moving and change.low < 2 < change.high
    assert result.trend.slopes["unit"].p_value > 0.05
    interim = correct_for_multiplicity({"m": result}, alarm_level=1e-4)["m"]
    third = correct_for_multiplicity(dict.fromkeys("abc", result))["c"]
    assert interim.trend.moving is None and third.trend.p_value == 2 * result.trend.p_value


def test_a_metric_that_grows_or_counts_more_days_is_no_trend(draw):
    def moving(scales, effects, **days):
        pairs = zip(scales, effects, strict=True)
        values = [scale * draw.level + draw.noise() + effect * draw.z[1] for scale, effect in pairs]
        return by_week(draw, values, **days).trend.moving

    assert not moving([1, 2, 3], [1, 2, 3]) and not moving([1, 2, 3], [2, 2, 2])
    assert moving([1, 1, 1], [1, 1, 3]) and not moving([1, 1, 1], [1, 1, 3], days=[2, 2, 3])


def test_the_newcomers_sample_ratio_is_pearsons_test():
    def statuses(counts, in_two=0):
        saw = np.repeat(np.eye(3, dtype=bool), counts, axis=1)
        saw = np.hstack([saw, np.ones((3, in_two), bool)])
        return newcomer_checks(saw, {"control": 0.5, "a": 0.25, "b": 0.25})

    ratio, mixed = statuses([520, 260, 220], in_two=3)
    p_value = scipy.stats.chisquare([520, 260, 220], [500, 250, 250]).pvalue
    assert f"p = {p_value:.2g}" in ratio.message and (ratio.status, mixed.status) == (
        "pass",
        "warn",
    )
    assert [check.status for check in statuses([1000, 0, 0], in_two=50)] == ["fail", "fail"]
    assert [check.status for check in statuses([0, 0, 0])] == ["warn"]


@pytest.mark.slow
@pytest.mark.parametrize("study", ["variants", "segments", "weeks"])
def test_a_quick_part_of_the_study(study):
    """Few draws, so the bounds are those that a rate of 5% passes 999 times in 1,000."""
    graph, draws = social_graph(), 12
    run = getattr(breakdowns, study)
    for case, events in breakdowns.pooled(
        dict(run(graph, CLUSTER, n)) for n in range(draws)
    ).items():
        for event, outcomes in events.items():
            limit = scipy.stats.binom.isf(0.001, draws, 0.05) / draws
            if event.startswith("False"):
                assert np.mean(outcomes) <= limit, (case, event)
            if "covers" in event:
                assert 1 - np.mean(outcomes) <= limit, (case, event)
