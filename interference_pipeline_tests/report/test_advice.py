"""The conclusion, and the words that follow from it."""

import duckdb
import pytest
from scipy.stats import norm

import interference_pipeline as ip
from interference_pipeline.inference.decision import with_decision
from interference_pipeline.inference.result import (
    Check,
    Effects,
    Interval,
    Result,
    Shape,
    SpilloverTest,
)
from interference_pipeline.inference.verdicts import correct_for_multiplicity, with_conclusion
from interference_pipeline.report import formatting
from interference_pipeline.report.details import spillover_tests_table
from interference_pipeline.report.summary import summarize
from interference_pipeline_tests.compatibility.test_released import unpacked
from interference_pipeline_tests.world import CASES, command

GO = "is close enough"


def interval(estimate, margin):
    return Interval(
        estimate=estimate, std_error=margin / 1.96, low=estimate - margin, high=estimate + margin
    )


def opinion(p_value, margin=0.1, **more):
    return SpilloverTest(
        spillover=0.05,
        std_error=0.05,
        p_value=p_value,
        low=0.05 - margin,
        high=0.05 + margin,
        **more,
    )


def result(unit=1.0, bias=0.0, margin=0.1, doubts=(), **fields):
    effects = Effects(
        unit=interval(unit, 0.05),
        delta=interval(0, 0.1),
        spillover=interval(0.05, 0.1),
        launch=interval(unit - bias, margin),
        bias=interval(bias, margin),
    )
    usual = {
        "verdict": "not_detected", "verdict_p_value": 0.5, "test": "delta", "alpha": 0.05,
        "method": "robust", "adjust": "none", "units": 100, "clusters": 10, "control_mean": 10,
        "tolerated_error": 0.5, "effects": effects,
        "shape": Shape(patterns=[], doubts=doubts, points=[], control_curve=[], treatment_curve=[]),
    }  # fmt: skip
    return with_conclusion(Result(**usual | fields))


@pytest.mark.parametrize(
    ("given", "conclusion", "words"),
    [
        ({}, "close_enough", GO),
        ({"unit": 0.01}, "close_enough", "could help or harm"),
        ({"margin": 0.51}, "inconclusive", "times the units"),
        ({"bias": -0.45}, "inconclusive", "times the units"),
        ({"bias": -0.9}, "inconclusive", "larger than is tolerated"),
        ({"margin": 50}, "inconclusive", "set the `tolerance`"),
        ({"neighbour_test": opinion(0.0004)}, "inconclusive", "p = 0.00040"),
        ({"doubts": ["ends_unseen"]}, "inconclusive", "see the warnings"),
        ({"verdict": "detected"}, "biased", "test is biased here"),
        ({"verdict": "detected", "bias": 0.5}, "biased", "test overstates the effect"),
        ({"verdict": "detected", "bias": -0.5}, "biased", "test understates the effect"),
    ],
)
def test_the_words_follow_the_conclusion(given, conclusion, words):
    found = with_decision({"m": result(**given)}, [])
    summary = summarize(found, "m")
    said = " ".join([*summary.story.lines, *summary.notes])
    assert found.conclusion == conclusion and words in said
    assert (GO in said) == (conclusion == "close_enough")


def test_the_size_that_settles_it_does_so_four_times_in_five():

    std_error = 1 / 1.96 / result(margin=1).size_to_settle ** 0.5
    assert 2 * norm.cdf(0.5 / std_error - 1.96) - 1 == pytest.approx(0.8, abs=0.001)


def test_a_failed_check_overrules_and_an_interim_look_concludes_nothing():
    results, failed = {"m": result()}, [Check(name="c", status="fail", message="")]
    assert correct_for_multiplicity(results, None, failed)["m"].conclusion == "check_failed"
    assert correct_for_multiplicity(results, 0.001, failed)["m"].conclusion is None


def test_without_a_graph_the_error_is_never_ruled_out():
    found = ip.analyze(CASES / "uneven.csv", method="paper", tolerance=1e6)
    assert found.conclusion == "inconclusive" and "Give the graph" in str(found)


@pytest.mark.slow
def test_tolerance_decides_an_experiments_conclusion(launched):
    launched.write_activity(direct=0.2)
    first = launched.run("analyze")
    found = first["metrics"]["sessions"]
    assert (first["conclusion"], found["verdict"]) == ("inconclusive", "not_detected")
    assert found["tolerated_error"] == max(found["control_mean"] / 100, found["unit_effect"] / 2)
    assert (
        "still open whether an ordinary A/B test can be trusted"
        in launched.home.report("exp").read_text()
    )
    launched.edit({"analysis.tolerance": 0.1})
    second = launched.run("analyze")
    assert second["conclusion"] == "close_enough" and "tolerance" in second["changes"][0]
    with duckdb.connect(launched.home.warehouse / "warehouse.duckdb", read_only=True) as warehouse:
        rows = warehouse.execute(
            "select conclusion, linear_launch from interference_test"
        ).fetchall()
    assert rows == [("close_enough", found["effects"]["linear_launch"]["estimate"])]


def test_a_released_result_is_shown_as_the_linear_figure_that_it_is(tmp_path):
    text = str(ip.read_result("finished", home=unpacked("format-1", tmp_path)[0]))
    assert "Launch to everyone *" in text and "†" not in text


@pytest.mark.slow
def test_a_hopeless_design_says_so_and_what_would_help(fresh):
    fresh.change_activity(lambda rows: rows.assign(sessions=rows["sessions"] - 9.5))
    said = " ".join(command("design", "exp", "--home", fresh.path).out.split())
    assert "too weak" in said and "ready to launch" not in said
    assert "`interference plan exp` measures" in said and "recommends" not in said
    # Its Δ′ test is weak, which does not show that the launch effect, and so the decision, is.
    assert "decision rests on the launch effect" in said and "inconclusive" not in said
    assert fresh.run("design")["hopeless"]
    assert any("too weak" in warning for warning in fresh.run("launch")["warnings"])


def test_rounding_never_hides_which_side_of_the_line_a_figure_is_on():
    assert [formatting.p_value(p) for p in (0.05003, 0.04997, 0.0312)] == [
        "0.05003",
        "0.04997",
        "0.031",
    ]
    assert formatting.span(interval(0.5003, 0.5)) == "+0.0003 to +1.00"
    assert formatting.span(interval(0.5, 0.5)) == "0.00 to +1.00"


@pytest.mark.parametrize(
    ("fields", "cells"),
    [
        ({"neighbour_test": opinion(0.03, exact=True)}, ["above 0, up to +0.15", "0.030"]),
        ({"neighbour_test": opinion(0.03, 0.22), "rule": "chebyshev"}, ["−0.17 to +0.27", "1.0"]),
    ],
)
def test_a_p_value_agrees_with_the_interval_beside_it(fields, cells):
    assert spillover_tests_table(result(**fields)).rows[0][2:] == cells
