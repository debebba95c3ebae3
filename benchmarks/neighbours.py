"""The neighbour and combined tests on the public graphs, beside the paper's pipeline and `plan`."""

from itertools import repeat

import numpy as np
from scipy.optimize import brentq

from benchmarks.common import (
    GRAPHS,
    WithoutLaunchFit,
    draws_asked,
    in_processes,
    percent,
    print_table,
    public_graph,
    stratified,
)
from interference_pipeline.arrays import random_stream
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.simulation.outcomes import correlated_noise
from interference_pipeline.simulation.planning import Planner
from interference_pipeline.spec import Analysis, Design

TESTS = ("delta_test", "neighbour_test", "combined_test")
DRAWS_PER_POPULATION = 100
OURS = Design(), Analysis(redraws=0)
PAPERS = Design(method="reldg"), Analysis(method="paper", adjust="difference", redraws=0)


def direct_neighbours(graph, treated):
    return graph.neighbour_mean(treated)


def diffuse(graph, treated):
    """The treated share at the end of a walk of four steps."""
    for _ in range(4):
        treated = graph.neighbour_mean(treated)
    return treated


def tipping(graph, treated):
    """Nothing until three neighbours, and three quarters of them, are treated."""
    share = graph.neighbour_mean(treated)
    return (share >= 0.75) & (share * graph.degree > 2.5)


class Study:
    """An outcome is a lasting level (half of it shared along edges) plus a period's noise (a fifth
    shared), each of variance 1. Direct effects have mean 0.5, and sd 0.25 both by cluster and by
    unit."""

    def __init__(self, graph, clusters, pipeline):
        self.graph, (self.design, self.analysis) = graph, pipeline
        self.cluster = find_clusters(graph, clusters, self.design, 0)[0]

    def population(self, number):
        graph, random = self.graph, random_stream(number, "population")
        level = correlated_noise(graph, random, 0.5)
        periods = [level + correlated_noise(graph, random, 0.2) for _ in range(3)]
        by_cluster = random.standard_normal(self.cluster.max() + 1)[self.cluster]
        return *periods, 0.5 + 0.25 * (by_cluster + random.standard_normal(graph.units))

    def run(self, draws, spillover=0, exposure=direct_neighbours, varied=True):
        """By draw and test: the estimate, its interval, its p-value and whether that is exact."""
        rows = []
        for number in range(draws):
            if number % DRAWS_PER_POPULATION == 0:
                _, before, untreated, direct = self.population(number)
                scheme = stratified(self.graph, self.cluster, [before], self.design, number)
                contrast = expected_contrast(self.graph, scheme.assign(number))
            drawn = scheme.assign(number)
            y = untreated + (direct if varied else 0.5) * drawn.variant
            y = y + spillover * exposure(self.graph, drawn.variant) if spillover else y
            result = analyze_metric(
                WithoutLaunchFit(drawn, self.analysis, self.graph, contrast, seed=number),
                Outcomes(MetricValues(y), MetricValues(before)),
            )
            tests = [getattr(result, test) for test in TESTS]
            rows.append([[t.spillover, t.low, t.high, t.p_value, t.exact] for t in tests])
        return np.array(rows)

    def planned_power(self, draws):
        """The power at the spillovers that `plan` promises 80% for. It knows no varying effects."""
        plans = []
        for number in range(0, draws, DRAWS_PER_POPULATION):
            earlier, before, _, _ = self.population(number)
            planner = Planner(
                self.graph,
                [Outcomes(MetricValues(before), MetricValues(earlier))],
                self.design,
                self.analysis,
                number,
            )
            power = planner.power(self.cluster)
            plans.append([power.detectable, power.detectable_combined])
        return [
            percent(self.run(draws, spillover, varied=False)[:, test, 3] <= 0.05)
            for test, spillover in zip((0, 2), np.mean(plans, axis=0), strict=True)
        ]


def detectable(null):
    """The shift that would take 80% of these intervals clear of 0."""
    return brentq(lambda shift: np.mean(null[:, 1] + shift > 0) - 0.8, 0, 10)


def study_graph(name, draws):
    graph, clusters = public_graph(name).graph, GRAPHS[name][1]
    ours, papers = Study(graph, clusters, OURS), Study(graph, clusters, PAPERS)
    null, strong = ours.run(draws), ours.run(draws * 2 // 5, 0.5)
    covered = (strong[..., 1] <= 0.5) & (strong[..., 2] >= 0.5)
    theirs = detectable(papers.run(draws // 10)[:, 0])
    smallest = [detectable(null[:, test]) for test in range(3)]
    confirmed = ours.run(draws // 20, smallest[2])[:, 2, 3] <= 0.05
    size = 2 * smallest[0]
    other = [
        ours.run(draws // 50, size, exposure)[..., 3] <= 0.05 for exposure in (diffuse, tipping)
    ]
    return (
        [
            name,
            *map(percent, (null[..., 3] <= 0.05).T),
            *map(percent, covered.T),
            percent(null[:, 1, 4]),
        ],
        [
            name,
            *(f"{g:.3f}" for g in (theirs, *smallest)),
            f"{smallest[2] / theirs:.2f}",
            percent(confirmed),
        ],
        [name, *(percent(test) for found in other for test in found.T)],
        [name, *ours.planned_power(draws // 10)],
    )


if __name__ == "__main__":
    draws = draws_asked(__doc__, 10_000)
    # The slowest graph goes first, so that the processes end together.
    names = sorted(GRAPHS, key=lambda name: -GRAPHS[name][1])
    tables = zip(*sorted(in_processes(study_graph, names, repeat(draws))), strict=True)
    tests = ("Δ′", "neighbour", "combined")
    headers = {
        f"False alarms in {draws:,} draws, and coverage of γ = 0.5 in {draws * 2 // 5:,}": [
            *(f"{what}: {test}" for what in ("Alarms", "Covers") for test in tests),
            "Exact test used",
        ],
        "The spillover found with 80% power": [
            "Paper's pipeline",
            *tests,
            "Combined over paper's",
            "Power there",
        ],
        f"Power in {draws // 50:,} draws when spillover is not linear in direct neighbours": [
            f"{model}: {test}" for model in ("Diffuse", "Tipping") for test in tests
        ],
        f"Power in {draws // 10:,} draws where `plan` predicts 80%": ["Δ′", "combined"],
    }
    for (title, header), rows in zip(headers.items(), tables, strict=True):
        print_table(title, ["Graph", *header], rows)
