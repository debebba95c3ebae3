"""An experiment's decision and its harm alarm, as a user meets them."""

import duckdb
import pytest

import interference_pipeline as ip
from interference_pipeline_tests.world import command

SESSIONS = {"column": "sessions"}


@pytest.mark.parametrize("guardrail", [2, 1, 0, -0.02, "2%"])
def test_a_guardrail_that_could_be_misread_is_refused(fresh, guardrail):
    fresh.edit({"metrics.sessions.guardrail": guardrail})
    message = fresh.refuses("design")
    assert "exp.yaml, line" in message and "metrics.sessions.guardrail" in message
    assert "write 0.02" in message


@pytest.mark.slow
def test_a_guardrail_blocks_a_win_and_the_change_is_said(analyzed):
    assert ip.read_result("exp", home=analyzed.path).decision == "ship"
    analyzed.edit({"metrics.load": SESSIONS | {"better": "lower", "guardrail": 0.1}})
    look = analyzed.run("analyze", "--strict")
    primary = look["metrics"]["sessions"]
    assert (look["decision"], primary["ordinary_decision"]) == ("do_not_ship", "ship")
    assert look["changes"] == ["the guardrail `metrics.load` was added"]
    assert "was “ship”" in analyzed.run("status")["experiments"][0]["result"]["changed"]
    with duckdb.connect(analyzed.home.warehouse / "warehouse.duckdb", read_only=True) as warehouse:
        rows = warehouse.execute("select metric, decision from interference_test").fetchall()
    assert dict(rows) == {"sessions": "do_not_ship", "load": None}
    index = analyzed.home.index.read_text()
    assert "Do not ship" in index and "on “load”" in index and "2025-03-03 to 2025-03-09" in index


@pytest.mark.slow
def test_goals_leave_the_design_alone_and_a_loosened_guardrail_is_said(designed):
    before = designed.run("design")["versions"]
    designed.edit({"metrics.sessions.better": "lower"})
    assert designed.run("design")["versions"] == before
    designed.edit({"metrics.views": {"column": "views", "guardrail": 0.01}})
    designed.run("design")
    designed.run("launch")
    designed.write_activity()
    designed.edit({"metrics.views.guardrail": 0.5, "metrics.sessions.better": "higher"})
    assert designed.run("analyze")["changes"] == [
        "`metrics.sessions.better` was lower and is now higher",
        "`metrics.views.guardrail` was 0.01 and is now 0.5",
    ]
    designed.edit({"metrics": {"sessions": SESSIONS | {"better": "lower"}}})
    assert designed.run("analyze")["changes"] == ["the guardrail `metrics.views` was removed"]


@pytest.mark.parametrize("better", ["higher", pytest.param("lower", marks=pytest.mark.slow)])
def test_clear_harm_at_an_interim_look_fails_strict(launched, better):
    launched.write_activity(days=3, direct=0, spillover=-3)
    launched.edit({"metrics.sessions.better": better})
    outcome, is_harm = (
        command("analyze", "exp", "--strict", "--home", launched.path),
        better == "higher",
    )
    assert outcome.code == is_harm
    assert outcome.out.startswith("Harm alarm" if is_harm else "Keep running")
    look = ip.read_result("exp", home=launched.path)
    assert (look.decision, look.harm_alarms) == (None, ["sessions"] * is_harm)
