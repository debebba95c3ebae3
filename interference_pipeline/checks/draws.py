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
from interference_pipeline.inference.delta import Arms, single_estimate
from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.neighbours import neighbour_test
from interference_pipeline.inference.result import Check
from interference_pipeline.inference.sums import cluster_sums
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
REDRAWS_FOR_SPREAD, PAIRS_TO_REDRAW = 32, 1_000_000


class Subtest(NamedTuple):
    """One of the tests on which a check can fail."""

    check: str
    description: str
    p_value: float


def draw_checks(experiment: ExperimentData, baseline: Floats | None) -> list[Check]:
    """Run the checks. They share one Holm correction, so a sound table fails one time in 1,000."""
    subtests = list(_subtests(experiment, baseline))
    corrected = dict(zip(subtests, holm([subtest.p_value for subtest in subtests]), strict=True))
    checks = []
    for name, cure in CURES.items():
        if own := [subtest for subtest in subtests if subtest.check == name]:
            worst = min(own, key=lambda subtest: subtest.p_value)
            message = f"{worst.description}: {_p_text(corrected[worst])} after Holm's correction."
            checks.append(p_value_check(name, corrected[worst], message, cure))
    return checks


def rates_differ_by_cluster(assignment: Assignment) -> bool:
    """Whether clusters were treated at different rates, by Pearson's χ² at the level of failure."""
    assignment = assignment.participants
    rate = group_means(assignment.stratum_of_unit, assignment.variant)[assignment.stratum]
    sizes, treated = (
        np.bincount(assignment.cluster),
        np.bincount(assignment.cluster, assignment.variant),
    )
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
    network, assignment, measured = (
        experiment.network,
        experiment.assignment.as_randomized,
        experiment.comparison.taking_part,
    )
    by_unit = experiment.has_unit_arm
    if network:
        if by_unit:
            p_value = _sharing_p_value(network, assignment, experiment.seed)
            sharing = (
                f"{network.kind.wording.neighbours.capitalize()} sharing a variant, against chance"
            )
            yield Subtest("independent_draws", sharing, p_value)
        p_value = _gap_p_value(assignment, _ranks(network.degree, assignment.taking_part))
        counted = network.kind.wording.degree_counts
        yield Subtest("independent_draws", f"The variants' gap in number of {counted}", p_value)
    if baseline is not None and np.ptp(baseline[measured]):
        ranks = _ranks(baseline, measured)
        p_value = _gap_p_value(assignment.without(~measured), ranks)
        yield Subtest("aa_test", "The variants' gap in the baseline", p_value)
        if experiment.has_both_arms:
            delta = single_estimate(
                Arms.of(cluster_sums(experiment.comparison.participants, ranks[measured], None))
            )
            if delta.variance > 0:
                yield Subtest("aa_test", "The Δ′ test on the baseline", delta.p_value)
        if (
            network
            and network.has_explicit_edges
            and by_unit
            and (fit := neighbour_test(network, assignment, ranks, None, experiment.seed, measured))
        ):
            yield Subtest("aa_test", "The neighbour test on the baseline", fit.p_value)
    if (assignment.taking_part & ~measured).any():
        p_value = _gap_p_value(assignment, measured.astype(float))
        yield Subtest("measured_alike", "The variants' gap in the share with an outcome", p_value)


def _ranks(values: Floats | Ints, among: Bools) -> Floats:
    """The values' ranks, scaled and centred on 0, so that outliers cannot fail a check. Others get
    0.
    """
    _, place, ties = np.unique(values[among], return_inverse=True, return_counts=True)
    ranks = np.zeros(len(values))
    ranks[among] = ((np.cumsum(ties) - ties / 2) / len(place) - 0.5)[place]
    return ranks


def _gap_p_value(assignment: Assignment, values: Floats) -> float:
    """The p-value that the treated units' values are no higher or lower than redraws would give."""
    values, assignment = values[assignment.taking_part], assignment.participants
    whole = assignment.arm_of_unit == CLUSTER_ARM
    # What was drawn: a cluster in the cluster arm, and otherwise a unit.
    drawn_as = np.where(whole, assignment.cluster, len(assignment.arm) + np.arange(len(values)))
    _, first, block = np.unique(drawn_as, return_index=True, return_inverse=True)
    cell, variant = (2 * assignment.stratum_of_unit + whole)[first], assignment.variant[first]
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

    def over_edges(values: Floats, squared: int = 0) -> Floats:
        everyone = np.zeros((len(values), network.units))
        everyone[:, members] = values
        sums = network.neighbour_sums(list(everyone), squared=squared, only=members)
        return np.asarray(np.einsum("du,du->d", values, sums))

    def shared(variants: Ints) -> Floats:
        return over_edges(weight * (variants - chance))

    seen = shared(assignment.variant[members][None])[0]
    randomizer, excess, df, affordable = (
        Randomizer.within_arms(assignment),
        seen,
        math.inf,
        EDGES_TO_REDRAW,
    )
    if not network.has_explicit_edges:
        # The ties cannot be squared, so redraws give the variance.
        usual = shared(randomizer.draw(randomizer.streams(seed, "spread", REDRAWS_FOR_SPREAD))[1])
        excess, variance = seen - usual.mean(), usual.var(ddof=1) * (1 + 1 / len(usual))
        df, affordable = len(usual) - 1, PAIRS_TO_REDRAW
    else:
        squares = (weight**2 * chance * (1 - chance))[None]
        variance = 2 * over_edges(squares, squared=1)[0]
    p_value = float(scipy.special.stdtr(df, -excess / variance**0.5)) if variance > 0 else 1.0
    # On a small graph the sum is skewed, so redraws must confirm a p-value that matters.
    if 1e-12 < p_value < 0.01 and network.edges <= affordable:
        batches = np.array_split(
            randomizer.streams(seed, "sharing", REDRAWS), REDRAWS // REDRAWS_AT_ONCE
        )
        as_large = sum(int((shared(randomizer.draw(batch)[1]) >= seen).sum()) for batch in batches)
        return (1 + as_large) / (1 + REDRAWS)
    return p_value


def _p_text(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
