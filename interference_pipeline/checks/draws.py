"""Checks that a table's experiment, which was run elsewhere, was drawn as its analysis assumes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from interference_pipeline.arrays import Bools, Floats, Ints, dot, group_means, safe_divide
from interference_pipeline.checks.grading import FAIL_LEVEL, p_value_check
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM, UNIT_ARM
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.delta import robust_delta
from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.neighbours import neighbour_test
from interference_pipeline.inference.result import Check
from interference_pipeline.networks.base import Network

SAY_HOW = (
    "If groups such as countries or waves were treated at different rates, name their column with "
    "--stratum (`stratum=` in Python). If villages or the like were drawn whole, or at rates of "
    "their own, give them as a column `cluster_id`."
)
CURES = {
    "independent_draws": f"So the variants were not drawn one by one at one rate. {SAY_HOW}",
    "aa_test": (
        "So the variants differed before anyone was treated, unless the baseline overlaps the "
        f"experiment. {SAY_HOW} If users chose their variant, no analysis can mend that."
    ),
    "measured_alike": (
        "So the units that remain may differ by variant. Measure the others, or use an outcome "
        "that all have."
    ),
}
REDRAWS, REDRAWS_AT_ONCE, EDGES_TO_REDRAW = 9999, 100, 100_000
"""A small p-value is confirmed by so many redraws, in batches, on up to so many edges."""
REDRAWS_FOR_SPREAD, PAIRS_TO_REDRAW = 32, 1_000_000
"""In a market: the redraws that give the variance, and the most pairs to confirm it on."""


class Subtest(NamedTuple):
    """One of the tests on which a check can fail."""

    check: str
    description: str
    p_value: float


def draw_checks(experiment: ExperimentData, baseline: Floats | None) -> list[Check]:
    """Check a table's draw. Under one Holm correction, a sound table fails one time in 1,000."""
    subtests = list(_subtests(experiment, baseline))
    p_values = dict(zip(subtests, holm([subtest.p_value for subtest in subtests]), strict=True))
    checks = []
    for name, cure in CURES.items():
        if family := [subtest for subtest in subtests if subtest.check == name]:
            worst = min(family, key=lambda subtest: subtest.p_value)
            message = f"{worst.description}: {_p_text(p_values[worst])} after Holm's correction."
            checks.append(p_value_check(name, p_values[worst], message, cure))
    return checks


def rates_differ_by_cluster(assignment: Assignment) -> bool:
    """Whether clusters were treated at different rates, by Pearson's χ² at FAIL_LEVEL."""
    assignment = assignment.participants
    rate = group_means(assignment.stratum_of_unit, assignment.variant)[assignment.stratum]
    sizes = np.bincount(assignment.cluster)
    treated = np.bincount(assignment.cluster, assignment.variant)
    spread = sizes * rate * (1 - rate)
    parts = safe_divide((treated - sizes * rate) ** 2, spread)
    # Small clusters make each part's variance differ from 2, so the law is scaled to match.
    variance = np.where(spread > 0, 2 + safe_divide(1 - 6 * rate * (1 - rate), spread), 0).sum()
    df = np.count_nonzero(spread) - len(assignment.stratum_weights)
    if df < 1 or sizes.max() == 1:
        return False
    scale = max(1, variance / (2 * np.count_nonzero(spread)))
    return bool(scipy.special.chdtrc(df / scale, parts.sum() / scale) < FAIL_LEVEL)


def _subtests(experiment: ExperimentData, baseline: Floats | None) -> Iterator[Subtest]:
    network, assignment = experiment.network, experiment.assignment.as_randomized
    has_outcome, seed = experiment.comparison.taking_part, experiment.seed
    if network:
        wording = network.kind.wording
        if experiment.has_unit_arm:
            description = f"{wording.neighbours.capitalize()} sharing a variant, against chance"
            p_value = _sharing_p_value(network.undirected, assignment, seed)
            yield Subtest("independent_draws", description, p_value)
        p_value = _gap_p_value(
            assignment, _ranks(network.undirected.degree, assignment.taking_part)
        )
        description = f"The variants' gap in number of {wording.degree_counts}"
        yield Subtest("independent_draws", description, p_value)
    if baseline is not None and np.ptp(baseline[has_outcome]):
        ranks = _ranks(baseline, has_outcome)
        p_value = _gap_p_value(assignment.without(~has_outcome), ranks)
        yield Subtest("aa_test", "The variants' gap in the baseline", p_value)
        if experiment.has_both_arms:
            delta = robust_delta(experiment.comparison.participants, ranks[has_outcome], None)
            if delta.variance > 0:
                yield Subtest("aa_test", "The Δ′ test on the baseline", delta.p_value)
        if network and network.has_explicit_edges and experiment.has_unit_arm:
            fit = neighbour_test(network, assignment, ranks, None, seed, has_outcome)
            if fit:
                yield Subtest("aa_test", "The neighbour test on the baseline", fit.p_value)
    if (assignment.taking_part & ~has_outcome).any():
        p_value = _gap_p_value(assignment, has_outcome.astype(float))
        yield Subtest("measured_alike", "The variants' gap in the share with an outcome", p_value)


def _ranks(values: Floats | Ints, among: Bools) -> Floats:
    """The centred, scaled ranks of the units in `among`, and 0 for others. Ranks tame outliers."""
    _, place, ties = np.unique(values[among], return_inverse=True, return_counts=True)
    ranks = np.zeros(len(values))
    ranks[among] = ((np.cumsum(ties) - ties / 2) / len(place) - 0.5)[place]
    return ranks


def _gap_p_value(assignment: Assignment, values: Floats) -> float:
    """The p-value that the treated units' values are no higher or lower than redraws would give."""
    values, assignment = values[assignment.taking_part], assignment.participants
    by_cluster = assignment.arm_of_unit == CLUSTER_ARM
    # A block is what was randomized: a cluster in the cluster arm, and otherwise a unit.
    unit_id = len(assignment.arm) + np.arange(len(values))
    block_id = np.where(by_cluster, assignment.cluster, unit_id)
    _, first, block = np.unique(block_id, return_index=True, return_inverse=True)
    cell, variant = (2 * assignment.stratum_of_unit + by_cluster)[first], assignment.variant[first]
    totals = np.bincount(block, values - values.mean())
    totals -= group_means(cell, totals)[cell]
    chance, size = group_means(cell, variant)[cell], np.bincount(cell)[cell]
    variance = dot(chance * (1 - chance) * size / np.maximum(1, size - 1), totals**2)
    if variance <= 1e-20:
        return 1.0
    return float(2 * scipy.special.ndtr(-abs(dot(variant, totals)) / variance**0.5))


def _sharing_p_value(network: Network, assignment: Assignment, seed: int) -> float:
    """The one-sided p-value that neighbours share a variant no more often than by chance.

    The statistic is Σ ε_i·ε_j over the unit arm's edges, where ε is a unit's variant less its
    probability of treatment. Hubs' edges count for less.
    """
    members = assignment.arm_of_unit == UNIT_ARM
    assignment = assignment.without(~members)
    stratum = assignment.stratum_of_unit[members]
    chance = group_means(stratum, assignment.variant[members])[stratum]
    weight = safe_divide(1.0, np.sqrt(network.strength[members]))

    def sum_over_edges(values: Floats, squared: int = 0) -> Floats:
        columns = np.zeros((len(values), network.units))
        columns[:, members] = values
        sums = network.neighbour_sums(list(columns), squared=squared, only=members)
        return np.asarray(np.einsum("du,du->d", values, sums))

    def sharing(variants: Ints) -> Floats:
        return sum_over_edges(weight * (variants - chance))

    actual = sharing(assignment.variant[members][None])[0]
    randomizer = Randomizer.within_arms(assignment)
    if network.has_explicit_edges:
        squares = (weight**2 * chance * (1 - chance))[None]
        excess, variance = actual, 2 * sum_over_edges(squares, squared=1)[0]
        df, max_edges = math.inf, EDGES_TO_REDRAW
    else:
        # The ties cannot be squared, so redraws give the variance.
        null = sharing(randomizer.draw(randomizer.streams(seed, "spread", REDRAWS_FOR_SPREAD))[1])
        excess, variance = actual - null.mean(), null.var(ddof=1) * (1 + 1 / len(null))
        df, max_edges = len(null) - 1, PAIRS_TO_REDRAW
    p_value = float(scipy.special.stdtr(df, -excess / variance**0.5)) if variance > 0 else 1.0
    # On a small graph the sum is skewed, so redraws must confirm a p-value that matters.
    if 1e-12 < p_value < 0.01 and network.edges <= max_edges:
        streams = randomizer.streams(seed, "sharing", REDRAWS)
        batches = np.array_split(streams, REDRAWS // REDRAWS_AT_ONCE)
        count = sum(int((sharing(randomizer.draw(batch)[1]) >= actual).sum()) for batch in batches)
        return (1 + count) / (1 + REDRAWS)
    return p_value


def _p_text(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
