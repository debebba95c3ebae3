"""False alarms with no interference, and coverage under the linear model."""

from dataclasses import dataclass, field, replace
from itertools import repeat

import numpy as np
import pandas as pd

from benchmarks.common import (
    GRAPHS,
    WithoutLaunchFit,
    dataset,
    draws_asked,
    in_processes,
    percent,
    print_table,
    public_graph,
    stratified,
)
from benchmarks.graphs import block_edges
from interference_pipeline.arrays import random_stream
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.simulation.outcomes import linear_response
from interference_pipeline.spec import Analysis, Design

REDRAWS = 39


@dataclass(frozen=True)
class MadeUp:
    """A fresh population in every draw. Noise has sd 1, and the mean direct effect is 1."""

    clusters: int = 200
    size: int = 25
    sizes: str = "equal"
    strata: int = 1
    design: dict = field(default_factory=dict)
    effect_sd: float = 0.5
    level_sd: float = 0.5
    mean: float = 0
    metric: str = "normal"
    baseline: bool = False

    def draw(self, number):
        random = random_stream(number, "population")
        sizes = {
            "equal": np.full(self.clusters, self.size),
            "1%": self.size + random.integers(-1, 2, self.clusters),
            "lognormal": np.ceil(self.size * random.lognormal(0, 1, self.clusters)).astype(int),
        }[self.sizes]
        cluster = np.repeat(np.arange(self.clusters, dtype=np.int32), sizes)
        level = random.normal(0, self.level_sd, self.clusters)
        stratum = np.argsort(np.argsort(level)) * self.strata // self.clusters
        design = Design(**self.design)
        drawn = Randomizer.of(cluster, stratum, design).assign(number)
        effect = random.normal(1, self.effect_sd, self.clusters)[cluster] * (
            drawn.variant == TREATMENT
        )
        own = level[cluster] + random.normal(0, 0.5**0.5, len(cluster))
        now, before = (self._values(own, cluster, shift, random) for shift in (effect, 0))
        return drawn, design, Outcomes(now, before if self.baseline else None)

    def _values(self, own, cluster, effect, random):
        passing = random.normal(0, self.level_sd / 2, self.clusters)[cluster] * self.baseline
        score = own + passing + effect + random.normal(0, 0.5**0.5, len(own))
        if self.metric == "rare":
            return MetricValues((score > 3.2).astype(float))
        if self.metric == "ratio":
            views = random.poisson(3 * np.exp(own))
            return MetricValues(
                random.binomial(views, 1 / (1 + np.exp(2 - score))) * 1.0, views * 1.0
            )
        return MetricValues(self.mean + score)


class Twitch:
    """Real outcomes on real clusters. Treatment raises each unit's outcome by a tenth."""

    def __init__(self, column):
        self.column, self.scheme = column, None

    def draw(self, number):
        if self.scheme is None:
            named = public_graph("twitch_en")
            cluster = find_clusters(named.graph, GRAPHS["twitch_en"][1], Design(), 0)[0]
            self.scheme = stratified(named.graph, cluster, [], Design(), 0)
            units = pd.read_csv(dataset("graphs/twitch_en_units.csv"), dtype={"new_id": str})
            self.y = units.set_index("new_id")[self.column][named.ids.to_pylist()].to_numpy(float)
        drawn = self.scheme.assign(number)
        return drawn, Design(), Outcomes(MetricValues(self.y * (1 + 0.1 * drawn.variant)))


MADE_UP = {
    "A constant effect": MadeUp(size=100, effect_sd=0, level_sd=0),
    "Effects that vary by cluster": MadeUp(size=100, level_sd=0),
    "The same, 20% of clusters in the unit arm": MadeUp(
        size=100, level_sd=0, design={"unit_arm": 0.2}
    ),
    "80% of clusters in the unit arm": MadeUp(design={"unit_arm": 0.8}),
    "20% treated": MadeUp(design={"treated": 0.2}),
    "16 clusters": MadeUp(16, 100, effect_sd=0),
    "16 clusters, regression": MadeUp(16, 100, effect_sd=0, baseline=True),
    "A cell of two clusters": MadeUp(16, 100, effect_sd=0, design={"treated": 0.25}),
    "Sizes within 1%, mean outcome 1,000": MadeUp(100, 100, sizes="1%", mean=1000),
    "Lognormal sizes": MadeUp(sizes="lognormal"),
    "Bernoulli draws": MadeUp(design={"randomization": "bernoulli"}),
    "A unit arm thinned to 30%": MadeUp(design={"unit_sample": 0.3}),
    "A rare yes/no metric": MadeUp(metric="rare"),
    "A ratio metric, regression": MadeUp(metric="ratio", baseline=True),
    "Regression with 8 strata": MadeUp(strata=8, baseline=True),
}
SCENARIOS = MADE_UP | {f"Twitch `{name}`": Twitch(name) for name in ("views", "days")}


def false_alarms(name, draws, redraws=REDRAWS):
    """Per draw: whether robust, paper, the randomization test and Chebyshev's rule reject."""
    rows = []
    for number in range(draws):
        drawn, design, metric = SCENARIOS[name].draw(number)
        robust, paper = (
            analyze_metric(
                ExperimentData(replace(drawn, design=design), settings, seed=number), metric
            )
            for settings in (Analysis(redraws=redraws), Analysis(method="paper", redraws=0))
        )
        p_values = (
            robust.p_value,
            paper.p_value,
            robust.randomization_p_value or 1,
            robust.chebyshev_p_value,
        )
        rows.append([p <= 0.05 for p in p_values])
    return np.array(rows)


BLOCKS = [(40, 0.05, 1), (40, 0.4, 1), (200, 0.2, 8)]


def coverage(blocks, draws):
    """Per draw: whether the intervals for γ and the linear launch effect cover, with β = γ = 1."""
    clusters, rho_c, strata = blocks
    size = 8000 // clusters
    graph = MemoryGraph.from_edges(8000, *block_edges(clusters, size, 6, rho_c, 0).T)
    scheme = Randomizer.of(
        np.arange(8000, dtype=np.int32) // size, np.arange(clusters) % strata, Design()
    )
    launch, rows = 1 + (graph.degree > 0).mean(), []
    for number in range(draws):
        drawn = scheme.assign(number)
        y = linear_response(graph, drawn, 1, 1) + random_stream(number, "noise").standard_normal(
            8000
        )
        trial = WithoutLaunchFit(drawn, Analysis(redraws=0), graph, expected_contrast(graph, drawn))
        found = analyze_metric(trial, Outcomes(MetricValues(y))).effects
        rows.append(
            [
                found.spillover.low <= 1 <= found.spillover.high,
                found.linear_launch.low <= launch <= found.linear_launch.high,
            ]
        )
    return np.array(rows)


if __name__ == "__main__":
    draws = draws_asked(__doc__, 10_000)
    alarms = in_processes(false_alarms, SCENARIOS, repeat(draws))
    print_table(
        f"False alarms at α = 0.05, {draws:,} draws a row",
        ["No interference, and", "`robust`", "`paper`", "Randomization", "Chebyshev"],
        [[name, *map(percent, found.T)] for name, found in zip(SCENARIOS, alarms, strict=True)],
    )
    covered = in_processes(coverage, BLOCKS, repeat(draws))
    print_table(
        f"Coverage of 95% intervals, {draws:,} draws a row",
        ["Clusters", "ρ_C", "Strata", "γ", "Linear launch effect"],
        [[*blocks, *map(percent, found.T)] for blocks, found in zip(BLOCKS, covered, strict=True)],
    )
