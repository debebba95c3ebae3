"""Tests by cluster and ramps: false alarms, coverage, and the power of the ramp test."""

import datetime as dt
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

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
from interference_pipeline.arrays import random_stream, stream_seed
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import OUTSIDE, TREATMENT
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.design.shared_clusters import AvailableClusters, assign_available
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes, RampPhase
from interference_pipeline.inference.phases import fit_phases, ramp_of
from interference_pipeline.networks.graph import Graph
from interference_pipeline.simulation.outcomes import correlated_noise
from interference_pipeline.simulation.planning import Planner
from interference_pipeline.spec import Analysis, Design

DAY, ANALYSIS = dt.date(2026, 3, 2), Analysis(redraws=0)
EFFECT_SD = 0.25
"""Of the direct effect, both by cluster and by unit."""
BUDGETS = 0.2, 0.15
"""The share of all units that a shared budget can give the whole effect to. The pilot treats 5%
and the ramp 25%, so these cut the ramp's effect by a fifth and by two fifths."""


def ramp_test(drawn, joined, values, metric, analysis):
    """The ramp test alone, on each phase's values. `joined` is each unit's phase, from 0."""
    phases = [
        RampPhase("", DAY, DAY, own, experiment="", enrolled=joined <= at)
        for at, own in enumerate(values)
    ]
    return ramp_of(fit_phases(drawn, replace(metric, phases=phases), analysis))


@dataclass
class Study:
    graph: Graph
    clusters: int

    @cached_property
    def cluster(self):
        return find_clusters(self.graph, self.clusters, Design(), 0)[0]

    def direct(self, number):
        """Each unit's direct effect. Their mean is TRUTH."""
        random = random_stream(number, "direct effects")
        by_cluster = random.normal(0, EFFECT_SD, self.clusters)[self.cluster]
        effects = by_cluster + random.normal(0, EFFECT_SD, self.graph.units)
        return effects - effects.mean() + TRUTH

    def test(self, drawn, number, y, population):
        contrast = expected_contrast(self.graph, drawn)
        trial = ExperimentData(drawn, ANALYSIS, self.graph, contrast, seed=number)
        return analyze_metric(trial, Outcomes(MetricValues(y), MetricValues(population.before)))

    def scheme(self, population, number, **design):
        return stratified(self.graph, self.cluster, [population.before], Design(**design), number)

    def phases(self, population, number, unit_arm):
        """A pilot on 10% and its ramp to 50%, with each unit's phase from 0."""
        scheme = self.scheme(population, number, sample=0.1, unit_arm=unit_arm)
        pilot, larger = scheme.assign(number), Design(sample=0.5, unit_arm=unit_arm)
        room, seed = AvailableClusters(pilot, {}, self.clusters), stream_seed(number, "pilot")
        ramp = assign_available(room, self.cluster, scheme.stratum, larger, seed)
        later = (pilot.arm == OUTSIDE) & (ramp.arm != OUTSIDE)
        stratum = scheme.stratum + later * (scheme.stratum.max() + 1)
        ramp = Assignment(self.cluster, stratum.astype(np.int32), ramp.arm, ramp.variant)
        return pilot, ramp, later[self.cluster].astype(int)

    def gains(self, population, number, drawn):
        """With no interference, with a linear spillover of TRUTH too, and under each budget."""
        world = World(population, 1.0 * (drawn.variant == TREATMENT))
        own = self.direct(number) * world.z
        spillover = population.outcome(SHAPES["linear"], world) - population.untreated
        return [own, own + spillover, *(own * min(1, b / world.z.mean()) for b in BUDGETS)]

    def by_cluster(self, number, sample):
        """With no interference: an alarm, and whether the cluster arm's interval covers."""
        population = Population(self.graph, number)
        drawn = self.scheme(population, number, unit_arm=0, sample=sample).assign(number)
        y = population.untreated + self.gains(population, number, drawn)[0]
        result = self.test(drawn, number, y, population)
        return result.verdict == "detected", _covers(result.effects.cluster, TRUTH)

    def covers(self, number, sample):
        """Whether the launch effect's interval does, with no interference and with spillover.

        In a test by cluster on this sample or, with None, in the ramp."""
        population = Population(self.graph, number)
        if sample:
            drawn = self.scheme(population, number, unit_arm=0, sample=sample).assign(number)
        else:
            drawn = self.phases(population, number, 0.5)[1]
        outcomes = (population.untreated + g for g in self.gains(population, number, drawn)[:2])
        found = (self.test(drawn, number, y, population).effects.launch for y in outcomes)
        return list(map(_covers, found, (TRUTH, 2 * TRUTH)))

    def ramp_tests(self, number, unit_arm=0.5):
        """The Δ′ test's alarm with no interference and under the tighter budget. Then the ramp
        test's, under each of the `gains`."""
        population = Population(self.graph, number)
        pilot, ramp, joined = self.phases(population, number, unit_arm)
        noise = 0.3 * correlated_noise(self.graph, random_stream(number, "pilot's days"), 0.2)
        then = [population.level + noise + gain for gain in self.gains(population, number, pilot)]
        now = [population.untreated + gain for gain in self.gains(population, number, ramp)]
        metrics = [Outcomes(MetricValues(y), MetricValues(population.before)) for y in now]
        alarms = [
            analyze_metric(ExperimentData(ramp, ANALYSIS), metrics[at]).p_value or np.nan
            for at in (0, -1)
        ]
        for earlier, metric in zip(then, metrics, strict=True):
            values = [MetricValues(earlier), metric.during]
            alarms.append(ramp_test(ramp, joined, values, metric, ANALYSIS).p_value)
        return [np.nan if np.isnan(p_value) else p_value <= ANALYSIS.alpha for p_value in alarms]

    @cached_property
    def planned(self):
        population = Population(self.graph, -1)
        baseline = Outcomes(MetricValues(population.untreated), MetricValues(population.before))
        splits = Planner(self.graph, [baseline], Design(), ANALYSIS, 0).splits(self.cluster)
        return {split.unit_arm: split.launch for split in splits}

    def split(self, number, unit_arm):
        """The launch effect's standard error and whether it is detected, where it is the size that
        the plan can detect and half of it is spillover. Then its error under diffuse spillover."""
        population, size = Population(self.graph, number), self.planned[unit_arm].detectable
        drawn = self.scheme(population, number, unit_arm=unit_arm).assign(number)
        world = World(population, 1.0 * (drawn.variant == TREATMENT))
        mixed = population.outcome(SHAPES["linear"], world, size / 2) + size / 2 * world.z
        diffuse = population.outcome(SHAPES["diffuse"], world)
        one, other = (
            self.test(drawn, number, y, population).effects.launch for y in (mixed, diffuse)
        )
        return (
            self.planned[unit_arm].std_error,
            one.std_error,
            one.low > 0,
            other.estimate / TRUTH - 1,
        )


def _covers(interval, truth):
    return interval is not None and interval.low <= truth <= interval.high


@cache
def _study(name, clusters):
    return Study(public_graph(name).graph, clusters)


def _rows(name, clusters, method, setting, numbers):
    return [getattr(_study(name, clusters), method)(number, setting) for number in numbers]


def _means(draws, *case):
    parts = in_processes(partial(_rows, *case), np.array_split(np.arange(draws), 2))
    return np.concatenate(parts).mean(axis=0)


def _rates(draws, *case):
    return ["–" if np.isnan(rate) else percent(rate) for rate in _means(draws, *case)]


BY_CLUSTER = [("twitch_en", 100, 1.0), ("twitch_en", 200, 0.25)]
RAMPS = [("twitch_en", 200, 0.5), ("twitch_en", 200, 0), ("facebook_pages", 400, 0.5)]


def main():
    draws = draws_asked(__doc__, 5000)
    header = ["Graph", "Clusters", "`unit_arm`", "Δ′: none", "Δ′: budget −40%", "Ramp: none"]
    header += ["Ramp: spillover", "Ramp: budget −20%", "Ramp: budget −40%"]
    rows = ([*case, *_rates(draws, *case[:2], "ramp_tests", case[2])] for case in RAMPS)
    print_table("A ramp from 10% to 50%: how often each test rejects", header, rows)

    header = ["Graph", "Clusters", "`sample`", "False alarms", "`cluster` covers"]
    rows = ([*case, *_rates(draws, *case[:2], "by_cluster", case[2])] for case in BY_CLUSTER)
    print_table("A test by cluster, with no interference", header, rows)

    designs = {"By cluster": (100, 1.0), "By cluster, 25%": (200, 0.25), "The ramp": (200, None)}
    rows = (
        [label, *_rates(draws // 10, "twitch_en", clusters, "covers", sample)]
        for label, (clusters, sample) in designs.items()
    )
    print_table("`launch` covers", ["Design", "No interference", "Linear spillover"], rows)

    header = ["`unit_arm`", "Planned σ", "σ found", "Power", "Bias, diffuse spillover"]
    splits = ((s, *_means(draws // 25, "twitch_en", 100, "split", s)) for s in (0, 0.5, 1))
    rows = (
        [share, f"{planned:.3f}", f"{found:.3f}", f"{power:.0%}", f"{bias:+.0%}"]
        for share, planned, found, power, bias in splits
    )
    print_table("The splits", header, rows)


if __name__ == "__main__":
    main()
