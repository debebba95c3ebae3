"""The launch effect beside the linear figure, under spillover of many shapes."""

from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np

from benchmarks.common import draws_asked, in_processes, print_table, public_graph, stratified
from interference_pipeline.arrays import random_stream
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.networks.graph import Graph, MemoryGraph
from interference_pipeline.simulation.outcomes import correlated_noise
from interference_pipeline.spec import Analysis, Design

TRUTH = 0.5


class Population:
    """A lasting level (sd 1, half shared along edges) and each period's noise (sd 0.3, a fifth
    shared), which leaves noise of sd 0.4 once the baseline is adjusted for."""

    def __init__(self, graph, number):
        random = random_stream(number, "population")
        self.graph, self.level = graph, correlated_noise(graph, random, 0.5)
        self.before, self.untreated = (
            self.level + 0.3 * correlated_noise(graph, random, 0.2) for _ in range(2)
        )
        self.direct = 1 + correlated_noise(graph, random, 0.8)
        self.threshold = random.normal(0.45, 0.2, graph.units)
        self.nobody, self.everyone = (World(self, np.full(graph.units, z)) for z in (0.0, 1.0))

    def outcome(self, shape, world, truth=TRUTH):
        """Scaled so that a launch gives `truth`."""
        nobody, everyone = shape(self.nobody), shape(self.everyone)
        return self.untreated + truth * (shape(world) - nobody) / np.mean(everyone - nobody)


@dataclass
class World:
    """z is each unit's variant, s its treated share of neighbours, t their number, d its degree."""

    population: Population
    z: np.ndarray

    def __post_init__(self):
        self.mean, self.d = self.population.graph.neighbour_mean, self.population.graph.degree
        self.s = self.mean(self.z)
        self.t = np.rint(self.s * self.d)

    def diffused(self):
        y = self.z
        for _ in range(15):
            y = self.z + self.mean(y) / 2
        return y - self.z

    def adopted(self):
        """Once treatment (0.25) and adopting friends (up to 0.5) pass a unit's threshold."""
        before, now = None, np.zeros(len(self.z))
        while not np.array_equal(before, now):
            before, now = now, 0.25 * self.z + self.mean(now) / 2 > self.population.threshold
        return 1.0 * now


TWELVE = {
    "linear": lambda w: w.s,
    "count": lambda w: w.t,
    "root of count": lambda w: np.sqrt(w.t),
    "at least one": lambda w: 1.0 * (w.t > 0),
    "tipping": lambda w: 1 / (1 + np.exp(-10 * (w.s - 0.7))),
    "diffuse": World.diffused,
    "chat": lambda w: w.z * w.s,
    "chat by count": lambda w: w.z * w.t,
    "controls only": lambda w: w.z + (1 - w.z) * w.s,
    "in proportion": lambda w: w.s * np.exp(w.population.level / 2),
    "influencers": lambda w: w.mean(w.z * np.sqrt(w.d)),
    "varying direct effect": lambda w: w.s + w.z * w.population.direct,
}
OTHERS = {
    "threshold adoption": World.adopted,
    "at least three": lambda w: 1.0 * (w.t > 2),
    "a mixture": lambda w: w.s + w.z * w.s + np.log1p(w.t),
    "no spillover": lambda w: w.z * (w.population.direct + 2 / np.sqrt(1 + w.d)),
}
SHAPES = TWELVE | OTHERS


@dataclass
class Study:
    """With no `clusters`, an ordinary A/B test."""

    graph: Graph
    clusters: int | None
    design: Design

    @cached_property
    def cluster(self):
        return find_clusters(self.graph, self.clusters, self.design, 0)[0]

    def trial(self, population, number):
        if self.clusters:
            scheme = stratified(self.graph, self.cluster, [population.before], self.design, number)
            drawn = scheme.assign(number)
        else:
            units = self.graph.units
            variant = random_stream(number, "variants").random(units) < self.design.treated
            zeros = np.zeros(units, np.int8)
            drawn = Assignment(np.arange(units), zeros.astype(int), zeros, variant.astype(np.int8))
        contrast = expected_contrast(self.graph, drawn)
        return ExperimentData(drawn, Analysis(redraws=0), self.graph, contrast, seed=number)

    def results(self, number, shapes, truth=TRUTH):
        population = Population(self.graph, number)
        trial = self.trial(population, number)
        world = World(population, 1.0 * (trial.assignment.variant == TREATMENT))
        outcomes = (population.outcome(SHAPES[name], world, truth) for name in shapes)
        return [
            analyze_metric(trial, Outcomes(MetricValues(y), MetricValues(population.before)))
            for y in outcomes
        ]

    def run(self, numbers, shapes, truth=TRUTH):
        """By draw and shape: the linear figure's error and whether it covers, the same for the
        launch effect, whether that has a warning, and its standard error."""

        def row(result):
            figures = result.effects.linear_launch, result.effects.launch
            scored = [(i.estimate - truth, i.low <= truth <= i.high) for i in figures]
            return [*scored[0], *scored[1], bool(result.shape.doubts), figures[1].std_error]

        return np.array([list(map(row, self.results(n, shapes, truth))) for n in numbers])


CLUSTERS = {"twitch_en": 100, "facebook_pages": 200}
MAIN = {
    f"{name}, {treated:.0%}": (name, True, {"treated": treated}, TRUTH)
    for name in CLUSTERS
    for treated in (0.5, 0.15)
}
FURTHER = {
    "Ordinary test, 50%": ("twitch_en", False, {}, TRUTH),
    "Ordinary test, 10%": ("twitch_en", False, {"treated": 0.1}, TRUTH),
    "Half the clusters": ("twitch_en", True, {"sample": 0.5}, TRUTH),
    "A fifth of the effect": ("twitch_en", True, {}, TRUTH / 5),
}


def run_part(setting, numbers):
    name, two_arms, design, truth = setting
    study = Study(public_graph(name).graph, CLUSTERS[name] if two_arms else None, Design(**design))
    found = study.run(numbers, SHAPES, truth)
    found[..., [0, 2, 5]] /= truth
    return found


def rmse(errors):
    return np.sqrt((errors**2).mean(axis=0))


def report(settings, draws):
    halves = [range(half, draws, 2) for half in (0, 1)]
    found = {
        label: np.concatenate(in_processes(run_part, repeat(setting), halves))
        for label, setting in settings.items()
    }
    rows = []
    for label, runs in found.items():
        linear, ours = (rmse(runs[:, : len(TWELVE), column]).mean() for column in (0, 2))
        spread = runs[:, 0, 2].std() / runs[:, 0, 0].std()
        rows.append(
            [label, f"{linear:.1%}", f"{ours:.1%}", f"{ours / linear:.2f}", f"{spread:.2f}"]
        )
    header = ["Treated", "RMSE, linear", "RMSE, `launch`", "Ratio", "Ratio of sd, linear shape"]
    print_table(f"Over the twelve shapes, {draws} draws", header, rows)

    def cell(runs):
        bias, covers = (f"{round(100 * runs[:, column].mean())}" for column in (2, 3))
        linear = f"{round(100 * runs[:, 0].mean())}"
        return f"{linear} → {bias} / {covers} / {runs[:, 4].mean() * 100:.0f}".replace("-", "−")

    print_table(
        "Per cent: bias of the linear figure → bias of `launch` / it covers / it warns",
        ["Shape", *found],
        [
            [shape, *(cell(runs[:, at]) for runs in found.values())]
            for at, shape in enumerate(SHAPES)
        ],
    )


def with_missing_edges(missing, draws):
    """Spillover follows all of twitch_en's edges, but the design and the analysis lack some."""
    whole = public_graph("twitch_en").graph
    ends = np.column_stack([whole.whole.owners, whole.whole.neighbours])
    ends = ends[ends[:, 0] < ends[:, 1]]
    known = ends[random_stream(0, "missing edges").random(len(ends)) >= missing]
    study = Study(MemoryGraph.from_edges(whole.units, *known.T), CLUSTERS["twitch_en"], Design())
    found = []
    for number in range(draws):
        population = Population(whole, number)
        trial = study.trial(population, number)
        y = population.outcome(SHAPES["linear"], World(population, 1.0 * trial.assignment.variant))
        result = analyze_metric(trial, Outcomes(MetricValues(y), MetricValues(population.before)))
        launch = result.effects.launch
        found.append(
            [launch.estimate, launch.low <= TRUTH <= launch.high, bool(result.shape.doubts)]
        )
    mean, covers, warns = np.mean(found, axis=0)
    return [f"{missing:.0%}", f"{mean:.2f}", f"{covers:.0%}", f"{warns:.0%}"]


if __name__ == "__main__":
    draws = draws_asked(__doc__, 200)
    report(MAIN, draws)
    report(FURTHER, draws // 2)
    print_table(
        f"Linear spillover of {TRUTH} along edges that are partly unknown, {draws} draws",
        ["Edges missing", "Mean of `launch`", "It covers", "It warns"],
        in_processes(with_missing_edges, (0.1, 0.3), repeat(draws)),
    )
