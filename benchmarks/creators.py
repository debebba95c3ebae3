"""The launch effect's interval where a few creators have most of the followers."""

from itertools import repeat

import numpy as np

from benchmarks.common import draws_asked, in_processes, print_table
from benchmarks.direction import analyzed, treated
from benchmarks.launch import Population, Study
from interference_pipeline.arrays import random_stream
from interference_pipeline.networks.kinds import kind_of
from interference_pipeline.networks.stats import DirectedEnds
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline.spec import Design

UNITS = 4000


def one_celebrity(random):
    fans = np.flatnonzero(random.random(UNITS) < 0.6)
    friends = social_edges(UNITS, 3 * UNITS // 2, 0, community_size=50)
    return np.vstack([friends, np.column_stack([0 * fans, fans])]).T


def zipf(random):
    chance = 1 / np.arange(1, UNITS + 1)
    return random.choice(UNITS, 3 * UNITS, p=chance / chance.sum()), np.arange(3 * UNITS) % UNITS


def five_creators(_random):
    return np.arange(5, UNITS) % 5, np.arange(5, UNITS)


GRAPHS = {"Zipf's law": zipf, "One celebrity": one_celebrity, "Five creators": five_creators}
CASES = {
    "All are alike": lambda graph, random: (0.5, 0),
    "Audiences share a shock": lambda graph, random: (0.5, random.normal(0, 0.3, UNITS)),
    "Influence varies": lambda graph, random: (random.lognormal(-0.8, 0.5, UNITS), 0),
    "Only the ten largest": lambda graph, random: (
        np.argsort(np.argsort(-graph.transposed.degree)) < 10,
        0,
    ),
}
"""Each unit's influence if it is treated, and the shock that its audience feels in any case."""


def draws_on(edges, cases, numbers):
    """By draw and case: the error, whether it is covered, whether it is doubted, and the margin.

    All are NaN in a draw that gives every creator the same variant, and so has no launch effect.
    """
    kind = kind_of(directed=DirectedEnds(source="a", target="b", direction="source_affects_target"))
    graph = kind.build(UNITS, *edges(random_stream(0, "creators")), None).network
    study, rows = Study(graph, 40, Design()), []
    for number in numbers:
        population = Population(graph, number)
        z = treated(trial := study.trial(population, number))
        for case in cases:
            influence, shock = case(graph, random_stream(number, "influence"))
            y = population.untreated + 0.2 * z + graph.neighbour_mean(influence * z + shock)
            truth = 0.2 + graph.neighbour_mean(influence * np.ones(UNITS)).mean()
            result, row = analyzed(trial, population, y), [np.nan] * 4
            if launch := result.effects.launch:
                covers, margin = launch.low <= truth <= launch.high, launch.high - launch.estimate
                row = launch.estimate - truth, covers, "few_creators" in result.shape.doubts, margin
            rows.append(row)
    return np.reshape(rows, (-1, len(cases), 4))


def row(name, draws):
    runs = draws_on(GRAPHS[name], CASES.values(), range(draws))
    cells = zip(np.nanmean(runs[..., 1], axis=0), np.nanmedian(runs[..., 3], axis=0), strict=True)
    doubted = f"{np.nanmean(runs[..., 2]):.0%}"
    return [name, *(f"{covers:.0%}, ±{margin:.2f}" for covers, margin in cells), doubted]


if __name__ == "__main__":
    draws = draws_asked(__doc__, 150)
    print_table(
        f"Coverage and the median margin, {draws} draws",
        ["Graph", *CASES, "`few_creators`"],
        in_processes(row, GRAPHS, repeat(draws)),
    )
