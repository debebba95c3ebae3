"""The decision to ship, and the alarm for harm."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, norm, t

import interference_pipeline as ip
from benchmarks import decision as study
from benchmarks import launch, market
from interference_pipeline.inference.decision import harm_alarms, with_decision
from interference_pipeline.inference.result import Check
from interference_pipeline.inference.verdicts import early_alarm_level
from interference_pipeline.networks.market import Market, Pairs
from interference_pipeline.networks.stats import Sides
from interference_pipeline.simulation.markets import market_rows
from interference_pipeline.spec import Design
from interference_pipeline_tests.results import FAILED, metric, moved_ramp
from interference_pipeline_tests.world import CASES, social_graph, succeeds

WIN, LOSS, UNSURE = (0.01, 0.09), (-0.09, -0.01), (-0.03, 0.05)
DOUBT = {"doubts": ["ends_unseen"]}


def guard(ends, **more):
    return metric(ends, guardrail=0.02, **more)


CASES_OF_THE_RULE = {
    "a win": ([metric(WIN)], "ship", []),
    "a loss": ([metric(LOSS)], "do_not_ship", ["harmed"]),
    "an interval across 0": ([metric(UNSURE)], "inconclusive", ["unclear"]),
    "an interval that touches 0": ([metric((0, 0.1))], "inconclusive", ["unclear"]),
    "a fall where lower is better": ([metric(LOSS, better="lower")], "ship", []),
    "a rise where lower is better": ([metric(WIN, better="lower")], "do_not_ship", ["harmed"]),
    "a rise in a negative metric": ([metric(WIN, mean=-10)], "ship", []),
    "a guardrail on the primary": ([guard((-0.01, 0.05))], "inconclusive", ["unclear"]),
    "harm to a metric that is no guardrail": ([metric(WIN), metric(LOSS)], "ship", []),
    "harm within the guardrail": ([metric(WIN), guard((-0.019, -0.001))], "ship", []),
    "harm around its limit": ([metric(WIN), guard((-0.03, -0.01))], "inconclusive", ["unclear"]),
    "harm beyond it": ([metric(WIN), guard((-0.05, -0.021))], "do_not_ship", ["harmed"]),
    "a rise beyond it": (
        [metric(UNSURE), guard((0.021, 0.05), better="lower")],
        "do_not_ship",
        ["harmed", "unclear"],
    ),
    "a guardrail without percentages": (
        [metric(WIN), guard((-0.019, 0.01), in_percent=False)],
        "ship",
        [],
    ),
    "a guardrail without data": ([metric(WIN), guard(None)], "inconclusive", ["no_launch_effect"]),
    "a doubt without clusters": ([metric(WIN, **DOUBT)], "inconclusive", ["doubted"]),
    "a doubt and unsure clusters": (
        [metric(WIN, cluster=UNSURE, **DOUBT)],
        "inconclusive",
        ["doubted"],
    ),
    "a doubt and clusters that agree": ([metric(WIN, cluster=WIN, **DOUBT)], "ship", []),
    "a doubt on a guardrail": (
        [metric(WIN), guard((-0.01, 0.01), cluster=UNSURE, **DOUBT)],
        "inconclusive",
        ["doubted"],
    ),
    "a doubt on a loss": ([metric(LOSS, **DOUBT)], "do_not_ship", ["harmed"]),
    "a ramp that got worse": (
        [metric(WIN, cluster=WIN, ramp=moved_ramp(-1))],
        "inconclusive",
        ["worse_in_ramp"],
    ),
    "a ramp that got better": ([metric(WIN, cluster=WIN, ramp=moved_ramp(1))], "ship", []),
    "two launches that differ": (
        [metric(WIN, table_launch=UNSURE)],
        "inconclusive",
        ["launches_differ"],
    ),
    "a small effect": ([metric((-0.002, 0.003))], "inconclusive", ["unclear"]),
    "a huge interval": ([metric((-2.08, 1.95))], "inconclusive", ["unclear"]),
}


def by_name(results):
    return {f"m{at}": result for at, result in enumerate(results)}


@pytest.mark.parametrize("case", CASES_OF_THE_RULE)
def test_the_rule(case):
    results, decision, kinds = CASES_OF_THE_RULE[case]
    found = with_decision(by_name(results), [])
    assert (found.decision, [blocker.kind for blocker in found.blockers]) == (decision, kinds)


@pytest.mark.parametrize(
    ("ends", "fails_for", "decision"),
    [
        (WIN, [], "check_failed"),
        (LOSS, [], "check_failed"),
        (WIN, ["m1"], "check_failed"),
        (LOSS, ["m1"], "do_not_ship"),
    ],
)
def test_a_failed_check_withholds_ship_and_any_finding_that_it_bears_on(ends, fails_for, decision):
    results = by_name([metric(ends), metric(UNSURE)])
    check = FAILED.model_copy(update={"metrics": fails_for})
    assert with_decision(results, [check]).decision == decision
    assert with_decision(results, [Check(name="c", status="warn", message="")]).decision != (
        "check_failed"
    )


def test_the_ordinary_test_gets_the_same_rule():
    results = by_name([metric(WIN, unit=WIN), guard(LOSS, unit=(-0.01, 0.01))])
    assert with_decision(results, []).ordinary_decision == "ship"
    results["m1"] = guard(UNSURE, unit=(-0.09, -0.03))
    assert with_decision(results, []).ordinary_decision == "do_not_ship"
    assert with_decision({"m": metric(WIN, cluster=WIN, unit=None)}, []).ordinary_decision is None


def test_the_size_that_settles_it_does_so_four_times_in_five():
    (blocker,) = with_decision({"m": metric(UNSURE)}, []).blockers
    std_error = 0.04 / norm.ppf(0.975) / blocker.size_to_settle**0.5
    assert norm.sf(norm.ppf(0.975) - 0.01 / std_error) == pytest.approx(0.8)


def test_alarms_spend_half_of_alpha_over_all_looks_and_metrics():
    """Each look's threshold is found by bisection, and its tail is taken from Student's law."""

    def tail(look):
        margin, (quiet, loud) = 0.01 * t.ppf(0.975, 12), (0, 40)
        for _ in range(25):
            middle = (quiet + loud) / 2
            ends = -0.02 - 0.01 * middle + np.array([-margin, margin])
            results = by_name([metric(WIN), guard(ends, launch_df=12)])
            is_loud = list(harm_alarms(results, early_alarm_level(look, 3))) == ["m1"]
            quiet, loud = (quiet, middle) if is_loud else (middle, loud)
        return t.sf(loud, 12)

    # With three planned days, the first nine looks spend 9/12 of the level. Two metrics share it.
    assert sum(map(tail, range(1, 10))) == pytest.approx(0.025 * 9 / 12 / 2, rel=1e-3)


def test_only_deciding_metrics_with_sound_data_raise_an_alarm():
    ruin, level = (-0.5, -0.49), early_alarm_level(1, 14)
    assert list(harm_alarms(by_name([metric(ruin), metric(ruin)]), level)) == ["m0"]
    assert not list(harm_alarms({"m": metric(ruin)}, level, [FAILED]))
    assert not list(harm_alarms({"m": metric(ruin, better="lower")}, level))


def test_a_table_is_decided_in_the_direction_given(tmp_path):
    pairs, random = np.arange(2000).reshape(-1, 2), np.random.default_rng(0)
    treated = random.integers(2, size=2000)
    outcome = random.normal(9, 1, 2000) + treated - 2 * treated[pairs[:, ::-1].ravel()]
    table = pd.DataFrame({"unit_id": range(2000), "variant": treated, "outcome": outcome})
    table.to_csv(tmp_path / "t.csv", index=False)
    pd.DataFrame(pairs, columns=["source", "target"]).to_csv(tmp_path / "g.csv", index=False)
    found = ip.analyze(table, graph=tmp_path / "g.csv")
    assert (found.decision, found.ordinary_decision) == ("do_not_ship", "ship")
    assert "An ordinary A/B test would have shipped it" in " ".join(str(found).split())
    flags = "--graph", tmp_path / "g.csv", "--better", "lower"
    assert succeeds("analyze-table", tmp_path / "t.csv", *flags)["decision"] == "ship"
    with pytest.raises(ip.InterferenceError, match="better: must be 'higher' or 'lower'"):
        ip.analyze(table, better="up")


def test_without_a_graph_nothing_is_decided():
    found = ip.analyze(CASES / "uneven.csv")
    assert (found.decision, found.blockers[0].kind) == ("inconclusive", "no_graph")


@pytest.fixture(scope="module")
def on_a_graph():
    return launch.Study(social_graph(), 48, Design())


def assert_seldom_ships(draws):
    """At most 3% ship, within what chance allows at 1 in 100; the ordinary test nearly always."""
    decision, ordinary, _ = np.array(draws)[:, -1].T
    assert (decision == "ship").sum() <= binom.ppf(0.99, len(draws), 0.03)
    assert (ordinary == "ship").mean() > 0.9


@pytest.mark.slow
def test_a_win_that_spillover_cancels_is_seldom_shipped(on_a_graph):
    assert_seldom_ships([study.null_on_a_graph(on_a_graph, n, ["linear"]) for n in range(200)])


@pytest.mark.slow
def test_a_win_that_is_all_taken_from_rivals_is_seldom_shipped():
    unit, buyer = market_rows(1500, 5000, 50_000, 0).T
    pairs = Pairs.from_rows(1500, unit, buyer, np.ones(len(unit)))
    shop = market.Study(Market(pairs, Sides(source="s", via="v")), pairs, 30, Design())
    assert_seldom_ships([study.null_in_a_market(shop, n) for n in range(200)])


@pytest.mark.slow
def test_a_guardrail_that_only_spillover_harms_blocks_what_the_ordinary_test_ships(on_a_graph):
    draws = np.array([study.guarded(on_a_graph, n, [0.06]) for n in range(20)])[:, 0]
    assert (set(draws[:, 0]), set(draws[:, 1])) == ({"do_not_ship"}, {"ship"})
