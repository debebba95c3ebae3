"""Effects added to real outcomes, and `simulate --on-history`."""

import datetime as dt

import numpy as np
import pytest
from statsmodels.stats.proportion import proportion_confint

from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import InputError
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.lifecycle.operations.history import open_history
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.simulation.backtest import backtest
from interference_pipeline.simulation.effects import AddedEffects, Effect, likely_triggers
from interference_pipeline.simulation.past import PastExperiment
from interference_pipeline.spec import Analysis, Design
from interference_pipeline_tests.markets.shop import separate_categories, views
from interference_pipeline_tests.world import START, UNITS, World, command, refused


def files_of(world):
    return {file: file.read_bytes() for file in world.path.rglob("*") if file.is_file()}


def test_effects_are_added_as_one_would_by_hand():
    path = MemoryGraph.from_edges(4, np.array([0, 1]), np.array([1, 2]))
    values, treated = np.array([10.0, 20, 30, 40]), np.array([True, False, False, True])
    effects = AddedEffects(Effect.parse("10%", ""), Effect.parse("-2", ""))
    assert effects.on(MetricValues(values), path, treated).value == pytest.approx([11, 19, 30, 44])
    everyone = np.ones(4, bool)
    assert effects.launch_effect(MetricValues(values), path, everyone) == pytest.approx(2.5 - 1.5)
    ratio = MetricValues(values, np.array([1.0, 1, 2, 4]))
    assert effects.launch_effect(ratio, path, everyone) == pytest.approx((10 - 2 * 4) / 8)


@pytest.mark.parametrize("text", ["", "%", "two", "nan", "inf%", "2%%", "1,5"])
def test_an_effect_that_is_no_number_is_refused(text):
    with pytest.raises(InputError, match="--direct must be a finite number"):
        Effect.parse(text, "--direct")


def test_active_units_are_likelier_to_trigger():
    before = MetricValues(np.repeat([0.0, 5], 1000))
    triggered = likely_triggers(Outcomes(before, before), 0.2, 0)
    assert triggered.mean() == pytest.approx(0.2) and triggered[1000:].sum() > 300


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (["--direct", "2%"], "Add --on-history"),
        (["--draws", "5"], "Add --on-history"),
        (["--on-history", "--noise", "2"], "Leave out --noise"),
        (["--on-history", "--trigger-rate", "20"], "write 0.2"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(fresh, arguments, cure):
    assert cure in fresh.refuses("simulate", *arguments)


def test_a_backtest_needs_history(fresh):
    fresh.edit({"start": START - dt.timedelta(13)})
    assert "fewer than two days" in fresh.refuses("simulate", "--on-history")
    assert "no such experiment" in refused("simulate", "x", "--on-history", "--home", fresh.path)


def test_the_past_days_have_their_own_graph_and_metrics(tmp_path):
    world, log = World(tmp_path / "home"), views(units=300, rows=3000)
    log["day"] = [START + dt.timedelta(at % 40 - 35) for at in range(len(log))]
    log.to_parquet(file := tmp_path / "views.parquet")
    sides = ["--read", "graph.source=listing", "--read", "graph.via=buyer"]
    world.run("init", "--activity", file, "--start", START, *sides)
    with open_history(RunContext.of(world.home, "exp"), Engines()) as history:
        past, by_length = history.experiment(), history.primary_by_length([7, 28])

    def rows(first, last):
        days = log["day"].between(START + dt.timedelta(first), START + dt.timedelta(last))
        return log["listing"][days].astype(str).value_counts()

    volume = rows(-35, -15).sort_index()
    assert past.network.volume.tolist() == volume.tolist()
    for values, first, last in (
        (past.outcomes.during, -14, -1),
        (past.outcomes.before, -28, -15),
        (by_length[7].during, -7, -1),
    ):
        expected = rows(first, last).reindex(volume.index, fill_value=0) / (last - first + 1)
        assert values.value == pytest.approx(expected.to_numpy())
    assert list(by_length) == [7] and not world.store.folder.exists()


@pytest.mark.slow
def test_a_backtest_agrees_with_theory_and_stores_nothing(designed):
    before = files_of(designed)
    found = designed.run(
        "simulate", "--on-history", "--draws", 60, "--direct", "2%", "--spillover", 1.5
    )
    assert files_of(designed) == before
    assert (found["draws"], found["first_day"]) == (60, str(START - dt.timedelta(7)))
    assert found["launch"]["truth"] == pytest.approx(0.2 + 1.5, rel=0.01)
    assert abs(found["launch"]["bias"]) < found["launch"]["rmse"] / 2
    # 9 of 60 or more has a chance of 0.3% at a true 5%.
    assert found["false_alarm_rate"] < 9 / 60 and 1 - found["coverage"] < 9 / 60
    assert found["detection_rate"] > 0.9 and found["decisions"]["ship"] == 1
    expected = proportion_confint(round(60 * found["coverage"]), 60, method="wilson")
    assert list(found["intervals"]["coverage"].values()) == pytest.approx(expected)
    # Adjusted outcomes have a variance of 1.5, so no design can beat an ordinary test's error.
    assert 1 < found["launch"]["rmse"] / (2 * (1.5 / UNITS) ** 0.5) < 3


@pytest.mark.slow
def test_a_guardrail_and_the_direction_of_good_decide_in_a_backtest(analyzed):
    analyzed.graph.unlink()
    arguments = "--on-history", "--draws", 4, "--direct", "20%"
    analyzed.edit({"metrics.views": {"column": "views", "guardrail": 0.0001}})
    assert analyzed.run("simulate", *arguments)["decisions"]["inconclusive"] >= 0.75
    analyzed.edit({"metrics.sessions.better": "lower"})
    shown = command("simulate", "exp", *arguments, "--home", analyzed.path).out
    assert "“do not ship” in 100%" in " ".join(shown.split())


@pytest.mark.slow
def test_processes_give_the_same_figures_as_one():
    market, category = separate_categories(12, 20)
    outcomes = Outcomes(MetricValues(np.random.default_rng(0).normal(5, 1, 240)))
    past, effects = PastExperiment(market, {"y": outcomes}, Analysis(), 0), AddedEffects(Effect(1))
    one, two = (backtest(past, category, Design(), effects, 6, n) for n in (1, 2))
    assert one == two and one.draws == 6
