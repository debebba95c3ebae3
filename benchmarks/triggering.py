"""The launch effect with and without the trigger, when a tenth of the units reach the feature."""

from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from benchmarks.common import draws_asked, in_processes, percent, print_table, public_graph
from benchmarks.launch import CLUSTERS, Population, Study
from interference_pipeline.arrays import random_stream
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.outcomes import MetricValues, Outcomes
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


def results(study, settings, number, modes=MODES):
    """By setting: the true launch effect, and each mode's result on the same draw."""
    users = Users(study.graph, number)
    trial = study.trial(users.population, number)
    for setting in settings:
        triggered, y = users.under(setting, 1.0 * (trial.assignment.variant == TREATMENT))
        outcomes, found = Outcomes(MetricValues(y), MetricValues(users.population.before)), []
        for mode in modes:
            analysis = trial.analysis.model_copy(update={"trigger": mode})
            experiment = replace(
                trial, analysis=analysis, triggered=None if mode == "off" else triggered
            )
            # The redraws do not depend on the triggers, so one set serves every analysis.
            vars(experiment)["exposure_model"] = trial.exposure_model
            found.append(analyze_metric(experiment, outcomes))
        yield users.launch_effect(setting), found


def scores(study, settings, numbers):
    """By draw, setting and mode, the figures of `row`."""

    def row(truth, result):
        launch, rate = result.effects.launch, result.effects.trigger_rate
        covers, moved = launch.low <= truth <= launch.high, rate and not rate.low <= 0 <= rate.high
        doubted, detected = bool(result.shape.doubts), result.verdict == "detected"
        return truth, launch.estimate - truth, covers, doubted, detected, bool(moved)

    return np.array(
        [
            [[row(truth, r) for r in found] for truth, found in results(study, settings, n)]
            for n in numbers
        ]
    )


EFFECTS = {
    "Nothing moves the trigger": Setting(),
    "Nothing does; gap": Setting(gap=1),
    "Nothing does; spillover only among the triggered": Setting(only_triggered=True),
    "Treatment, by 30%": Setting(own=0.3),
    "Treatment, by 30%; gap": Setting(own=0.3, gap=1),
    "Treated friends, by 11%; gap": Setting(friends=0.11, gap=1),
    "Treated friends, by 64%": Setting(friends=0.64),
    "Treated friends, by 64%; gap": Setting(friends=0.64, gap=1),
    "Invitations; gap": Setting(invited=0.03, gap=1),
    "Both, by 30% each; the active trigger": Setting(own=0.3, friends=0.3, confounding=0.3),
    "The log misses half of the triggers": Setting(logged=0.5),
}
NULLS = {
    "Nothing moves the trigger; gap": Setting(effect=0, gap=1),
    "Treatment, by 30%; the active trigger": Setting(effect=0, own=0.3, confounding=0.3),
    "Treated friends, by 64%; the active trigger": Setting(effect=0, friends=0.64, confounding=0.3),
}


def run_part(name, numbers):
    study = Study(public_graph(name).graph, CLUSTERS[name], Design())
    return scores(study, [*EFFECTS.values(), *NULLS.values()], numbers)


def report(name, runs):
    truth, error, covers, doubted, detected, moved = np.moveaxis(runs, -1, 0)
    rmse = np.sqrt((error**2).mean(axis=0))

    def cell(at, mode):
        bias = error[:, at, mode].mean() / truth[:, at, mode].mean()
        text = (
            f"{rmse[at, mode] / rmse[at, 0]:.2f} / {bias:+.0%} / {covers[:, at, mode].mean():.0%}"
        )
        return text.replace("-", "−")

    rows = [
        [
            label,
            f"{rmse[at, 0] / truth[:, at, 0].mean():.0%}",
            *map(cell, repeat(at), range(3)),
            percent(moved[:, at, 1]),
            percent(doubted[:, at, 2]),
        ]
        for at, label in enumerate(EFFECTS)
    ]
    header = ["What moves the trigger", "RMSE, off", *MODES, "Rate moved", "Doubted"]
    print_table(f"{name}, {len(runs)} draws: RMSE over off's / bias / coverage", header, rows)
    rows = [
        [
            label,
            *(percent(1 - covers[:, at, mode]) for mode in range(3)),
            percent(detected[:, at, 2]),
        ]
        for at, label in enumerate(NULLS, len(EFFECTS))
    ]
    print_table(f"{name}: false alarms", ["What moves the trigger", *MODES, "Δ′"], rows)


if __name__ == "__main__":
    draws = draws_asked(__doc__, 400)
    for graph in CLUSTERS:
        halves = [range(half, draws, 2) for half in (0, 1)]
        report(graph, np.concatenate(in_processes(run_part, repeat(graph), halves)))
