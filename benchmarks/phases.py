"""Tests by cluster and ramps: false alarms, coverage, and the power of the ramp test."""

import datetime as dt
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import repeat

import numpy as np

from benchmarks.common import (
    draws_asked,
    in_processes,
    percent,
    print_table,
    public_graph,
    stratified,
)
from benchmarks.launch import SHAPES, TRUTH, Population, World
from interference_pipeline.arrays import stream, stream_seed
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import OUTSIDE, TREATMENT
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.design.sharing import Room, assign_in
from interference_pipeline.graph.adjacency import Graph
from interference_pipeline.inference.analysis import Trial
from interference_pipeline.inference.outcomes import Observed, Values
from interference_pipeline.inference.ramp import Measured, ramp_test
from interference_pipeline.simulation.outcomes import alike_among_friends
from interference_pipeline.spec import Analysis, Design

DAY, ANALYSIS = dt.date(2026, 3, 2), Analysis(redraws=0)
EFFECT_SD = 0.25
"""Of the direct effect, both by cluster and by unit."""
BUDGET = 0.15
"""The share of units that a shared budget can give the whole effect to."""


@dataclass
class Study:
    graph: Graph
    clusters: int

    @cached_property
    def cluster(self):
        return find_clusters(self.graph, self.clusters, Design(), 0)[0]

    def direct(self, number):
        """Each unit's direct effect. Their mean is TRUTH."""
        random = stream(number, "direct effects")
        by_cluster = random.normal(0, EFFECT_SD, self.clusters)[self.cluster]
        effects = by_cluster + random.normal(0, EFFECT_SD, self.graph.units)
        return effects - effects.mean() + TRUTH

    def tested(self, drawn, number, outcomes, before):
        trial = Trial(
            drawn, ANALYSIS, self.graph, expected_contrast(self.graph, drawn), seed=number
        )
        return [trial.test(Observed(Values(y), Values(before))) for y in outcomes]

    def by_cluster(self, number, sample=1.0):
        """With no interference: an alarm, and whether the cluster arm's and the launch's intervals
        cover. Then whether the launch's does with a linear spillover of TRUTH as well."""
        population = Population(self.graph, number)
        design = Design(unit_arm=0, sample=sample)
        drawn = stratified(self.graph, self.cluster, [population.before], design, number).assign(
            number
        )
        world = World(population, 1.0 * (drawn.variant == TREATMENT))
        direct = self.direct(number) * world.z
        outcomes = (
            population.untreated + direct,
            population.outcome(SHAPES["linear"], world) + direct,
        )
        none, linear = self.tested(drawn, number, outcomes, population.before)
        return [
            none.verdict == "detected",
            _covers(none.effects.cluster, TRUTH),
            _covers(none.effects.launch, TRUTH),
            _covers(linear.effects.launch, 2 * TRUTH),
        ]

    def phases(self, population, number, unit_arm):
        """A pilot on 10% and its ramp to 50%, with each unit's phase from 0."""
        design = Design(sample=0.1, unit_arm=unit_arm)
        scheme = stratified(self.graph, self.cluster, [population.before], design, number)
        pilot, larger = scheme.assign(number), design.model_copy(update={"sample": 0.5})
        room, seed = Room(pilot, {}, self.clusters), stream_seed(number, "pilot")
        ramp = assign_in(room, self.cluster, scheme.stratum, larger, seed)
        later = (pilot.arm == OUTSIDE) & (ramp.arm != OUTSIDE)
        stratum = scheme.stratum + later * (scheme.stratum.max() + 1)
        ramp = Assignment(self.cluster, stratum.astype(np.int32), ramp.arm, ramp.variant)
        return pilot, ramp, later[self.cluster].astype(int)

    def ramp(self, number, unit_arm=0.5):
        """With no interference: the verdict's alarm, the ramp test's, and whether the launch's
        interval covers. With a linear spillover: the ramp test's alarm, and that interval again.
        With a shared budget: the verdict's alarm and the ramp test's."""
        population, direct = Population(self.graph, number), self.direct(number)
        pilot, ramp, joined = self.phases(population, number, unit_arm)
        noise = 0.3 * alike_among_friends(self.graph, stream(number, "pilot's days"), 0.2)

        def gains(drawn):
            world = World(population, 1.0 * (drawn.variant == TREATMENT))
            spillover = population.outcome(SHAPES["linear"], world) - population.untreated
            own = direct * world.z
            return own, own + spillover, own * min(1, BUDGET / world.z.mean())

        then = [population.level + noise + gain for gain in gains(pilot)]
        now = [population.untreated + gain for gain in gains(ramp)]
        none, linear, budget = self.tested(ramp, number, now, population.before)

        def moved(model):
            phases = [Measured("", DAY, DAY, Values(y[model])) for y in (then, now)]
            metric = Observed(Values(now[model]), Values(population.before))
            return ramp_test(ramp, joined, phases, metric, ANALYSIS).p_value <= ANALYSIS.alpha

        return [
            none.verdict == "detected",
            moved(0),
            _covers(none.effects.launch, TRUTH),
            moved(1),
            _covers(linear.effects.launch, 2 * TRUTH),
            budget.verdict == "detected",
            moved(2),
        ]


def _covers(interval, truth):
    return interval is not None and interval.low <= truth <= interval.high


@cache
def _study(name, clusters):
    return Study(public_graph(name).graph, clusters)


def _rows(case, numbers):
    name, clusters, method, setting = case
    return [getattr(_study(name, clusters), method)(number, setting) for number in numbers]


def _rates(case, draws):
    parts = in_processes(_rows, repeat(case), np.array_split(np.arange(draws), 2))
    return list(map(percent, np.concatenate(parts).T))


BY_CLUSTER = [("twitch_en", 100, 1.0), ("twitch_en", 200, 0.25), ("facebook_pages", 200, 0.5)]
RAMPS = [("twitch_en", 200, 0.5), ("twitch_en", 200, 0.0), ("facebook_pages", 400, 0.5)]


def main():
    draws = draws_asked(__doc__, 2000)
    print_table(
        "A test by cluster",
        [
            "Graph",
            "Clusters",
            "sample",
            "Alarms",
            "Covers: cluster arm",
            "Covers: launch",
            "The same, with spillover",
        ],
        (
            [name, m, share, *_rates((name, m, "by_cluster", share), draws)]
            for name, m, share in BY_CLUSTER
        ),
    )
    print_table(
        "A ramp from 10% to 50%",
        [
            "Graph",
            "Clusters",
            "unit_arm",
            "Alarms",
            "Moved",
            "Covers",
            "Spillover: moved",
            "Spillover: covers",
            "Budget: alarms",
            "Budget: moved",
        ],
        ([name, m, share, *_rates((name, m, "ramp", share), draws)] for name, m, share in RAMPS),
    )


if __name__ == "__main__":
    main()
