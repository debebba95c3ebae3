"""Whether `plan` picks a good design and foretells its error, by backtests on real logs.

Each design is backtested on the plan's own days, and again on the two weeks after them. A wide
grid of designs is scored on a few draws, and its leaders again on fresh ones, so that the best of
the grid is not merely the luckiest.
"""

import argparse
import datetime as dt
import tempfile
from dataclasses import replace
from itertools import repeat

import numpy as np

from benchmarks.common import in_processes, print_table
from benchmarks.histories import edit, new_experiment
from interference_pipeline.clustering.communities import find_communities
from interference_pipeline.design.feasibility import fewest_clusters
from interference_pipeline.engines.choice import Engines
from interference_pipeline.lifecycle.operations.history import open_history
from interference_pipeline.lifecycle.operations.plan import plan_experiment
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.simulation.backtest import backtest
from interference_pipeline.simulation.effects import AddedEffects, Effect
from interference_pipeline.simulation.past import PastDesign
from interference_pipeline.simulation.trials import Trial
from interference_pipeline.spec import Design

NAMES = ("mathoverflow", "email_eu", "online_retail", "grocer", "grocer_unequal")
COUNTS, SPLITS = (12, 24, 43, 80, 160, 300), (0.25, 0.5, 0.75)
RESOLUTIONS, SMALLEST = (1, 4), 10
SMALL = AddedEffects(Effect(0.1, True), Effect(0.1, True))


def unequal_clusters(network, resolution):
    """Leiden's communities as they are, but with the tiny ones pooled."""
    community = find_communities(network, 0, resolution)
    sizes = np.bincount(community)
    label, tiny = np.arange(len(sizes)), np.flatnonzero(sizes < SMALLEST)
    label[tiny] = len(sizes) + np.cumsum(sizes[tiny]) // SMALLEST
    return np.unique(label[community], return_inverse=True)[1].astype(np.int32)


def errors(past, effects, design, draws, first_draw):
    """The launch effect's RMSE and mean standard error, as shares of the metric's mean."""
    cluster, unit_arm = design
    trial = Trial(PastDesign(past, cluster, Design(unit_arm=unit_arm)), effects, first_draw)
    launches = list(filter(None, trial.run(draws).launches))
    truth = effects.launch_effect(past.outcomes.during, past.network, past.reached)
    rmse = np.mean([(launch.estimate - truth) ** 2 for launch in launches]) ** 0.5
    return np.array([rmse, np.mean([launch.std_error for launch in launches])]) / past.mean


def best_of(past, effects, clusterings, draws):
    """The leading designs' errors on fresh draws: the lowest RMSE, and the lowest std. error."""
    grid = [
        (cluster, share)
        for cluster in clusterings
        for share in SPLITS
        if cluster.max() + 1 >= fewest_clusters(Design(unit_arm=share))
    ]
    rough = np.array([errors(past, effects, design, draws // 8, 10_000) for design in grid])
    leaders = {*np.argsort(rough[:, 0])[:2], *np.argsort(rough[:, 1])[:2]}
    return np.min([errors(past, effects, grid[at], draws, 20_000) for at in leaders], axis=0)


def backtested(home, name, effects, draws):
    run = RunContext.of(home, name)
    with open_history(run, Engines()) as history:
        past, cluster = history.experiment(), history.clusters_as_designed()
        found = backtest(replace(past, seed=1), cluster, run.spec.design, effects, draws)
    return found, np.array([found.launch.rmse, found.launch.std_error]) / found.mean


def study(name, is_large, draws):
    with tempfile.TemporaryDirectory() as folder:
        home = new_experiment(name, folder)
        plan = plan_experiment(home, name, Engines()).plan
        edit(home, name, **plan.settings)
        effects = (
            AddedEffects(spillover=Effect(plan.detects.launch.detectable)) if is_large else SMALL
        )
        found, chosen = backtested(home, name, effects, draws)
        run = RunContext.of(home, name)
        with open_history(run, Engines()) as history:
            past, network = history.experiment(), history.network
            counts = [count for count in COUNTS if count <= network.units // SMALLEST]
            clusterings = [history.clusters(Design(clusters=count)) for count in counts]
        best = best_of(past, effects, clusterings, draws)
        by_days = {n.days: n.launch.std_error / past.mean for n in plan.by_length}
        ratios = [chosen / best, chosen / by_days[14]]
        if not is_large:
            unequal = [unequal_clusters(network, resolution) for resolution in RESOLUTIONS]
            ratios += [best_of(past, effects, unequal, draws) / best, []]
            for days in (14, 28):
                start = run.spec.start + dt.timedelta(days)
                edit(home, name, start=start, end=start + dt.timedelta(days - 1))
                ratios[-1].append(backtested(home, name, effects, draws // 4)[1][1] / by_days[days])
    rates = found.false_alarm_rate, found.coverage, found.launch_detection_rate
    return [
        name,
        f"{plan.best.clusters}, {plan.best.unit_arm:g}",
        f"{by_days[14]:.1%}",
        *(f"{rate:.1%}" for rate in rates),
        *(" / ".join(f"{ratio:.2f}" for ratio in pair) for pair in ratios),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=320)
    parser.add_argument(
        "--large", action="store_true", help="Add the effect that the plan detects."
    )
    parser.add_argument("names", nargs="*", default=NAMES)
    asked = parser.parse_args()
    header = ["Log", "Design", "Predicted error", "False alarms", "Coverage", "Launch detected"]
    header += ["Over the grid's best", "Over the prediction"]
    header += [] if asked.large else ["Unequal over equal", "The next 2 / 4 weeks"]
    rows = in_processes(study, asked.names, repeat(asked.large), repeat(asked.draws))
    print_table(f"{asked.draws} draws; pairs are RMSE / mean standard error", header, rows)
