"""A later release that corrects a stage, played by raising its revision in this one."""

import json

import pytest
from numpy.random import default_rng

from interference_pipeline.lifecycle.stages import STAGES
from interference_pipeline_tests.world import command


@pytest.fixture
def revise(monkeypatch):
    def raise_revision(name):
        monkeypatch.setitem(vars(STAGES[name]), "revision", STAGES[name].revision + 1)

    return raise_revision


@pytest.fixture
def draw_differently(monkeypatch):
    target = "interference_pipeline.design.randomizer.random_stream"
    return lambda: monkeypatch.setattr(target, lambda *_: default_rng(5))


def stale(world):
    reasons = world.run("status")["experiments"][0]["stale"]
    return [reason for reason in reasons if "source" not in reason]


def test_a_new_release_alone_recomputes_nothing(designed, monkeypatch, draw_differently):
    before = designed.run("design")["versions"]
    monkeypatch.setattr("interference_pipeline.lifecycle.runner.CODE_VERSION", "99.0")
    draw_differently()
    assert designed.run("design")["versions"] == before


def test_a_revision_renews_its_stage_and_what_follows(designed, revise, draw_differently):
    before = designed.run("design")["versions"]
    draw_differently(), revise("arm_assignments")
    assert stale(designed) == ["arm_assignments was made by an earlier method"]
    after = designed.run("design")["versions"]
    renewed = {asset for asset in after if after[asset] != before[asset]}
    assert renewed == {"arm_assignments", "pre_period_balance"} and stale(designed) == []


@pytest.mark.slow
def test_a_revision_never_changes_what_was_reviewed_or_pinned(designed, revise, draw_differently):
    before = designed.run("design")
    draw_differently(), revise("arm_assignments")
    launch = designed.run("launch", "--version", before["version"])
    assert "An earlier method made the design's arm_assignments" in launch["warnings"][-1]
    assert designed.run("design")["versions"] == before["versions"] and stale(designed) == []


@pytest.mark.slow
def test_a_corrected_result_reaches_users_and_is_no_fault(analyzed, revise, monkeypatch):
    old = analyzed.run("analyze")
    monkeypatch.setattr("interference_pipeline.inference.spillover.DISAGREEMENT", 1.1)
    assert command("verify", "exp", "--home", analyzed.path).code == 1
    revise("interference_test")
    new = analyzed.run("analyze")
    assert "disagree" in new["metrics"]["sessions"]["warnings"][0]
    rows = {row["version"]: row for row in analyzed.run("verify")["versions"]}
    states = [
        (rows[v["version"]]["earlier_method"], rows[v["version"]]["reproduced"]) for v in (old, new)
    ]
    assert states == [(True, None), (False, True)]

    file = (
        analyzed.store.open("interference_test", old["version"]).folder / "stratum_effects.parquet"
    )
    file.write_bytes(b"x")
    outcome = command("verify", "exp", "--home", analyzed.path)
    assert (
        outcome.code == 1 and f"Damaged: {file}" in outcome.out and "earlier method" in outcome.out
    )


def test_a_revision_answers_for_a_version_that_it_gave_again(designed, revise, draw_differently):
    revise("arm_assignments")
    version = designed.run("design")["version"]
    draw_differently()
    rows = json.loads(command("verify", "exp", "--json", "--home", designed.path).out)["versions"]
    assert [row["reproduced"] for row in rows if row["version"] == version] == [False]
