"""The launch effect with and without the trigger, when a tenth of the units reach the feature."""

import datetime as dt
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd

from benchmarks import drift
from benchmarks.common import draws_asked, in_processes, percent, print_table, public_graph
from benchmarks.launch import CLUSTERS, Population, Study
from interference_pipeline.arrays import random_stream
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inputs.days import WindowRequest
from interference_pipeline.inputs.interpret.edges import read_edges
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.simulation.outcomes import correlated_noise
from interference_pipeline.spec import Design

MODES = "off", "fixed", "modelled"
RATE = 0.1


@dataclass(frozen=True)
class Setting:
    """A triggered, treated unit gains 0.3, and its neighbours 0.5 times their share of such."""

    own: float = 0
    """The relative rise in the trigger rate from a unit's own treatment."""
    friends: float = 0
    """The same from having all of its neighbours treated."""
    invited: float = 0
    """The chance that a treated unit who triggers brings a given neighbour to the feature."""
    gap: float = 0
    """What triggering adds to the outcome by itself."""
    confounding: float = 0
    """What the inclination to trigger, in standard deviations, adds to the outcome."""
    only_triggered: bool = False
    """Whether spillover reaches only those who trigger."""
    effect: float = 1
    logged: float = 1
    """The share of the triggers that the log records."""


class Users:
    """A population whose inclination to trigger is half shared along edges."""

    def __init__(self, graph, number):
        self.graph, self.population = graph, Population(graph, number)
        random = random_stream(number, "triggers")
        self.inclination = correlated_noise(graph, random, 0.5)
        self.rank = (np.argsort(np.argsort(-self.inclination)) + 0.5) / graph.units
        self.chance, self.in_log = random.random((2, graph.units))

    def under(self, setting, z):
        """Who triggers, and the outcomes, if the variants are z."""
        mean = self.graph.neighbour_mean
        triggered = self.rank < RATE * (1 + setting.own * z + setting.friends * mean(z))
        if setting.invited:
            invitations = self.graph.degree * mean(z * triggered)
            triggered |= self.chance < 1 - (1 - setting.invited) ** invitations
        reached = mean(z * triggered) * (triggered if setting.only_triggered else 1)
        y = self.population.untreated + setting.effect * (0.3 * z * triggered + 0.5 * reached)
        y = y + setting.gap * triggered + setting.confounding * self.inclination
        return triggered & (self.in_log < setting.logged), y

    def launch_effect(self, setting):
        nobody, everyone = (self.under(setting, np.full(self.graph.units, z)) for z in (0.0, 1.0))
        return np.mean(everyone[1] - nobody[1])


def by_mode(trial, triggered, outcomes, modes):
    """Each mode's result on the same draw."""
    for mode in modes:
        analysis = trial.analysis.model_copy(update={"trigger": mode})
        experiment = replace(
            trial, analysis=analysis, triggered=None if mode == "off" else triggered
        )
        # The redraws do not depend on the triggers, so one set serves every analysis.
        vars(experiment)["exposure_model"] = trial.exposure_model
        yield analyze_metric(experiment, outcomes)


def results(study, settings, number, modes=MODES):
    """By setting: the true launch effect, and each mode's result."""
    users = Users(study.graph, number)
    trial = study.trial(users.population, number)
    for setting in settings:
        triggered, y = users.under(setting, 1.0 * (trial.assignment.variant == TREATMENT))
        outcomes = Outcomes(MetricValues(y), MetricValues(users.population.before))
        yield users.launch_effect(setting), list(by_mode(trial, triggered, outcomes, modes))


def scores(study, settings, modes, numbers):
    """By draw, setting and mode, the figures of `row`. Other modes than these get NaN."""

    def row(truth, result):
        if result is None:
            return [np.nan] * 5
        launch, is_doubted = result.effects.launch, bool(result.shape.doubts)
        covers = launch.low <= truth <= launch.high
        return truth, launch.estimate - truth, covers, is_doubted, result.verdict == "detected"

    def rows(truth, found):
        return [row(truth, dict(zip(modes, found, strict=True)).get(mode)) for mode in MODES]

    return np.array([[rows(*r) for r in results(study, settings, n, modes)] for n in numbers])


EFFECTS = {
    "Nothing": Setting(),
    "Nothing; gap": Setting(gap=1),
    "Nothing; spillover only among the triggered": Setting(only_triggered=True),
    "Treatment, 30%": Setting(own=0.3),
    "Treatment, 30%; gap": Setting(own=0.3, gap=1),
    "Treated friends, 11%; gap": Setting(friends=0.11, gap=1),
    "Treated friends, 64%": Setting(friends=0.64),
    "Treated friends, 64%; gap": Setting(friends=0.64, gap=1),
    "Invitations; gap": Setting(invited=0.03, gap=1),
    "Both, 30% each; confounded": Setting(own=0.3, friends=0.3, confounding=0.3),
    "Nothing; the log misses half": Setting(logged=0.5),
}
NULLS = {
    "Nothing; gap": Setting(effect=0, gap=1),
    "Treatment, 30%; confounded": Setting(effect=0, own=0.3, confounding=0.3),
    "Treated friends, 64%; confounded": Setting(effect=0, friends=0.64, confounding=0.3),
}
NULL_DRAWS = 3
"""The settings without an effect get so many times as many draws."""


def run_part(name, settings, modes, numbers):
    study = Study(public_graph(name).graph, CLUSTERS[name], Design())
    return scores(study, settings, modes, numbers)


def run(name, settings, modes, draws):
    halves = [range(half, draws, 2) for half in (0, 1)]
    parts = in_processes(partial(run_part, name, list(settings), modes), halves)
    return np.moveaxis(np.concatenate(parts), -1, 0)


def report_effects(name, draws):
    truth, error, covers, doubted, _ = run(name, EFFECTS.values(), MODES, draws)
    rmse, truth = np.sqrt((error**2).mean(axis=0)), truth[:, :, 0].mean(axis=0)

    def cell(at, mode):
        first = f"{rmse[at, mode] / rmse[at, 0]:.2f}" if mode else f"{rmse[at, 0] / truth[at]:.0%}"
        bias = f"{round(100 * error[:, at, mode].mean() / truth[at])}".replace("-", "−")
        return f"{first} / {bias}% / {percent(covers[:, at, mode])}"

    print_table(
        f"{name}, {draws} draws: RMSE (of the truth, and then over that) / bias / coverage",
        ["What moves the trigger", *MODES, "Doubted"],
        [
            [label, *(cell(at, mode) for mode in range(3)), percent(doubted[:, at, 2])]
            for at, label in enumerate(EFFECTS)
        ],
    )


def report_nulls(name, draws):
    *_, covers, _, detected = run(name, NULLS.values(), ["modelled"], draws)
    rows = [
        [label, percent(1 - covers[:, at, 2]), percent(detected[:, at, 2])]
        for at, label in enumerate(NULLS)
    ]
    fixed = run(name, list(NULLS.values())[:1], ["fixed"], draws)
    rows.append(
        ["Nothing; gap; `fixed`", percent(1 - fixed[2][:, 0, 1]), percent(fixed[4][:, 0, 1])]
    )
    print_table(
        f"{name}, {draws} draws: false alarms",
        ["What moves the trigger", "Launch effect", "Δ′"],
        rows,
    )


def real_draws(start, numbers):
    """A/A tests of mathoverflow's posts, in which a user triggers by getting a reply."""
    log = drift.mathoverflow()
    with temporary_reader() as reader:
        period = WindowRequest.before(start, None, drift.GRAPH_DAYS)
        edges = read_edges(reader, drift.SOURCE, local_totals, log, period)
        graph, units = edges.build_network()[0].network, [int(u) for u in edges.units.to_pylist()]
    day = (log["sent_at"] - pd.Timestamp(start)).dt.days

    def counts(column, first):
        rows = log[day.between(first, first + drift.DAYS - 1)]
        return rows[column].value_counts().reindex(units, fill_value=0).to_numpy(float)

    outcomes = Outcomes(
        MetricValues(counts("sender", 0)), MetricValues(counts("sender", -drift.DAYS))
    )
    study, found = Study(graph, drift.CLUSTERS, Design()), []
    for number in numbers:
        trial = study.trial(SimpleNamespace(before=outcomes.before.value), number)
        launches = [
            r.effects.launch for r in by_mode(trial, counts("receiver", 0) > 0, outcomes, MODES)
        ]
        found.append([(launch.estimate, not launch.low <= 0 <= launch.high) for launch in launches])
    return np.array(found)


def report_real(draws):
    starts = [dt.date(year, 3, 1) for year in range(2011, 2015)]
    numbers = [range(at, draws, len(starts)) for at in range(len(starts))]
    error, alarms = np.concatenate(in_processes(real_draws, starts, numbers)).T
    rmse = np.sqrt((error**2).mean(axis=1))
    rows = [
        [mode, f"{rmse[at] / rmse[0]:.2f}", percent(alarms[at])] for at, mode in enumerate(MODES)
    ]
    print_table(f"A/A tests on mathoverflow, {draws} draws", ["", "RMSE", "False alarms"], rows)


if __name__ == "__main__":
    draws = draws_asked(__doc__, 200)
    report_real(NULL_DRAWS * draws)
    for graph in CLUSTERS:
        report_effects(graph, draws)
        report_nulls(graph, NULL_DRAWS * draws)
