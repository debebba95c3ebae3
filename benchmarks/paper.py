"""The paper's two simulation studies: the tightness of σ̂², and the power of the test."""

from itertools import repeat

import numpy as np

from benchmarks import theory
from benchmarks.common import draws_asked, in_processes, percent, print_table
from benchmarks.graphs import block_edges
from interference_pipeline.arrays import random_stream
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.delta import Arms, single_estimate
from interference_pipeline.inference.sums import cluster_sums
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.spec import Design

SPILLOVERS = np.arange(8) / 5
NOISE = 0.5


def equal_clusters(clusters, size):
    cluster = np.arange(clusters * size, dtype=np.int32) // size
    return Randomizer.of(cluster, np.zeros(clusters, np.int32), Design())


def variance_ratios(clusters, draws):
    """The paper's σ̂² over Theorem 1's variance, with a constant effect and with one
    that varies.
    """
    scheme, random = equal_clusters(clusters, 100), random_stream(clusters, "population")
    control = random.standard_normal(100 * clusters)
    counts, row = (
        theory.Counts(25 * clusters, 25 * clusters, clusters // 4, clusters // 4),
        [f"{clusters:,}"],
    )
    for effect_sd in (0, 0.5):
        effect = random.normal(1, effect_sd, clusters)[scheme.cluster]
        truth = theory.delta_variance(control + effect, control, scheme.cluster, counts)
        sums = (
            cluster_sums(d, control + effect * d.variant, None)
            for d in map(scheme.assign, range(draws))
        )
        ratio = np.array([single_estimate(Arms.of(s, "paper")).variance for s in sums]) / truth
        row.append(f"{ratio.mean():.3f}")
        if not effect_sd:
            row += [
                "{:.3f} to {:.3f}".format(*np.quantile(ratio, [0.1, 0.9])),
                percent(abs(ratio - 1) < 0.05),
            ]
    return row


def power(rho_c, draws):
    scheme = equal_clusters(40, 1000)
    graph = MemoryGraph.from_edges(40_000, *block_edges(40, 1000, 20, rho_c, 0).T)
    rejected = np.zeros((draws, 2, len(SPILLOVERS)))
    for number in range(draws):
        drawn = scheme.assign(number)
        y = drawn.variant + random_stream(number, "noise").normal(0, NOISE, 40_000)
        share = graph.neighbour_mean(drawn.variant)
        for at, spillover in enumerate(SPILLOVERS):
            sums = cluster_sums(drawn, y + spillover * share, None)
            rejected[number, :, at] = [
                single_estimate(Arms.of(sums, m)).p_value <= 0.05 for m in ("paper", "robust")
            ]
    return [
        [rho_c, f"`{m}`", *map(percent, rejected[:, at].T)]
        for at, m in enumerate(("paper", "robust"))
    ]


if __name__ == "__main__":
    draws = draws_asked(__doc__, 1000)
    print_table(
        f"σ̂² over the true variance, {draws:,} draws",
        ["Clusters of 100", "Mean", "10th to 90th percentile", "Within 5%", "Mean, effects vary"],
        in_processes(variance_ratios, range(500, 3001, 500), repeat(draws)),
    )
    print_table(
        f"Power at α = 0.05, noise sd {NOISE}, {draws:,} draws",
        ["ρ_C", "Method", *(f"γ = {spillover:g}" for spillover in SPILLOVERS)],
        [row for rows in in_processes(power, (0.05, 0.2, 0.4), repeat(draws)) for row in rows],
    )
