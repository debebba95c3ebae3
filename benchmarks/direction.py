"""What the direction of influence gains on real directed graphs, and what a wrong one costs."""

import argparse
from functools import cache
from itertools import product, repeat

import numpy as np

from benchmarks.common import WithoutLaunchFit, dataset, in_processes, percent, print_table
from benchmarks.launch import SHAPES, TRUTH, Population, Study, World, rmse
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inputs.interpret.edges import read_graph
from interference_pipeline.inputs.reader import temporary_reader
from interference_pipeline.networks.directed_model import OPPOSITE
from interference_pipeline.spec import Design, GraphSource

GRAPHS = {
    "wiki-Vote": ("formats/wiki-Vote.txt", 60),
    "twitter_mentions": ("graphs/twitter_mentions.txt.gz", 400),
}
FOUR = ("linear", "root of count", "at least one", "chat")
NOTHING = "no effect"
FOUND = np.dtype(
    [(name, float) for name in ("error", "covers", "doubts_direction", "names_it", "names_other")]
)


@cache
def study_of(name, direction):
    """The graph as it is read with this setting, which is then designed and analyzed with."""
    file, clusters = GRAPHS[name]
    with temporary_reader() as reader:
        source = GraphSource(path=str(dataset(file)), direction=direction)
        return Study(read_graph(reader, source).graph, clusters, Design())


def analyzed(trial, population, y):
    return analyze_metric(trial, Outcomes(MetricValues(y), MetricValues(population.before)))


def treated(trial):
    return 1.0 * (trial.assignment.variant == TREATMENT)


def launch_effects(name, truth, setting, shapes, numbers):
    """By draw and shape, when noise and spillover follow the direction `truth`."""
    rows = []
    for number in numbers:
        population = Population(study_of(name, truth).graph, number)
        trial = study_of(name, setting).trial(population, number)
        world = World(population, treated(trial))
        for shape in shapes:
            effect = 0 if shape == NOTHING else TRUTH
            y = population.outcome(SHAPES.get(shape, SHAPES["linear"]), world, effect)
            result = analyzed(trial, population, y)
            launch, found = result.effects.launch, result.shape
            rows.append(
                (
                    (launch.estimate - effect) / TRUTH,
                    launch.low <= effect <= launch.high,
                    "wrong_direction" in found.doubts,
                    truth in found.directions,
                    OPPOSITE[truth] in found.directions,
                )
            )
    return np.array(rows, FOUND).reshape(-1, len(shapes))


def in_halves(task, draws, *arguments):
    halves = [range(half, draws, 2) for half in (0, 1)]
    return np.concatenate(in_processes(task, *map(repeat, arguments), halves))


def report_launch(name, draws):
    by_shape, overall = [], []
    for truth in OPPOSITE:
        stated, fitted = (
            in_halves(launch_effects, draws, name, truth, setting, (*FOUR, NOTHING))
            for setting in (truth, "estimate")
        )
        folded = in_halves(launch_effects, draws, name, truth, "undirected", FOUR)
        wrong = in_halves(launch_effects, draws // 4, name, truth, OPPOSITE[truth], FOUR)
        for shape, at in (*zip(FOUR, range(4), strict=True), ("all four", slice(4))):
            errors = [rmse(runs["error"][:, at]).mean() for runs in (folded, stated, fitted)]
            covers = (percent(runs["covers"][:, at]) for runs in (folded, stated, fitted))
            ratios = (f"{error / errors[0]:.2f}" for error in errors[1:])
            by_shape.append([truth, shape, f"{errors[0]:.1%}", *ratios, " / ".join(covers)])
        overall.append(
            [
                truth,
                " / ".join(percent(1 - runs["covers"][:, 4]) for runs in (stated, fitted)),
                " / ".join(percent(runs["doubts_direction"]) for runs in (wrong, stated)),
                " / ".join(percent(fitted[key][:, :4]) for key in ("names_it", "names_other")),
                percent(np.maximum(fitted["names_it"], fitted["names_other"])[:, 4]),
            ]
        )
    header = ["Truth", "Shape", "RMSE, undirected", "Stated", "`estimate`", "Coverage of the three"]
    print_table(f"{name}, {draws} draws", header, by_shape)
    header = ["Truth", "False launch effect, stated / `estimate`", "Doubt, wrong / right direction"]
    header += ["`estimate` names the true / the other", "Names one with no effect"]
    print_table(f"{name}, {draws} draws", header, overall)


def alarms(name, truth, setting, numbers):
    """By draw, whether each test rejects, when direct effects vary and nothing spills over."""
    rows = []
    for number in numbers:
        population = Population(study_of(name, truth).graph, number)
        full = study_of(name, setting).trial(population, number)
        trial = WithoutLaunchFit(
            full.assignment, full.analysis, full.network, full.contrast, number
        )
        y = population.outcome(SHAPES["no spillover"], World(population, treated(trial)))
        result = analyzed(trial, population, y)
        tests = result.delta_test, result.neighbour_test, result.combined_test
        rows.append([test.p_value <= 0.05 for test in tests])
    return np.array(rows)


def report_alarms(draws):
    rows = [
        [name, truth, setting, *map(percent, in_halves(alarms, draws, name, truth, setting).T)]
        for name, truth in product(GRAPHS, OPPOSITE)
        for setting in (truth, "estimate")
    ]
    header = ["Graph", "Noise follows", "Setting", "Δ′", "Neighbour", "Combined"]
    print_table(f"False alarms in {draws:,} draws", header, rows)


def mixtures(name, numbers):
    """Under `estimate`, by draw and case: the launch effect's error, and what covers the truth."""
    study, rows = study_of(name, "estimate"), []
    ways = [study_of(name, way).graph for way in (*OPPOSITE, "undirected")]
    for number in numbers:
        population = Population(ways[2], number)
        z = treated(trial := study.trial(population, number))
        for gains in MIXTURES.values():
            parts = [
                gain * way.neighbour_mean(np.ones(way.units)).mean()
                for gain, way in zip(gains, ways, strict=True)
            ]
            y = sum(gain * way.neighbour_mean(z) for gain, way in zip(gains, ways, strict=True))
            effects = analyzed(trial, population, population.untreated + y).effects
            intervals = effects.launch, effects.spillover_from_source, effects.spillover_from_target
            truths = sum(parts), *parts[:2]
            covers = [i.low <= t <= i.high for i, t in zip(intervals, truths, strict=True)]
            rows.append([effects.launch.estimate / truths[0] - 1, *covers])
    return np.reshape(rows, (-1, len(MIXTURES), 4))


MIXTURES = {
    "Equally both ways": (0.4, 0.4, 0),
    "Mostly from targets": (0.1, 0.5, 0),
    "Mostly from sources": (0.5, 0.1, 0),
    "Undirected": (0, 0, 0.5),
}


def report_mixtures(draws):
    runs = in_halves(mixtures, draws, "wiki-Vote")
    rows = [
        [
            case,
            f"{rmse(runs[:, at, 0]):.1%}",
            percent(runs[:, at, 1]),
            "" if gains[2] else " / ".join(map(percent, runs[:, at, 2:].T)),
        ]
        for at, (case, gains) in enumerate(MIXTURES.items())
    ]
    header = ["Spillover", "RMSE", "Coverage", "Of the spillover from sources / targets"]
    print_table(f"`estimate` on wiki-Vote, {draws} draws", header, rows)


PARTS = {
    "wiki-Vote": (lambda draws: report_launch("wiki-Vote", draws), 200),
    "twitter_mentions": (lambda draws: report_launch("twitter_mentions", draws), 80),
    "alarms": (report_alarms, 1000),
    "mixtures": (report_mixtures, 200),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Any of {', '.join(PARTS)}. By default all.")
    parser.add_argument("--draws", type=int)
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        report, draws = PARTS[part]
        report(arguments.draws or draws)
