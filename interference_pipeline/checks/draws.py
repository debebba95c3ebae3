"""Was a table's experiment drawn as its analysis assumes? We did not draw it, so we cannot know."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from interference_pipeline.arrays import Bools, Floats, Ints, dot, group_means, quotient
from interference_pipeline.checks.grading import FAIL_LEVEL, p_value_check
from interference_pipeline.design.assignment import Assignment, Scheme
from interference_pipeline.design.cells import CLUSTER_ARM, UNIT_ARM
from interference_pipeline.graph.adjacency import Graph
from interference_pipeline.graph.market import Market, Network, others
from interference_pipeline.inference.analysis import Trial
from interference_pipeline.inference.delta import Arms, observed
from interference_pipeline.inference.estimates import holm
from interference_pipeline.inference.neighbours import neighbour_test
from interference_pipeline.inference.result import Check
from interference_pipeline.inference.sums import sums_of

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


class Sign(NamedTuple):
    """One way in which a check could fail."""

    check: str
    asked: str
    p_value: float


def draw_checks(trial: Trial, baseline: Floats | None) -> list[Check]:
    """All are one family under Holm's correction, so that a sound table fails one time in 1,000."""
    signs = list(_signs(trial, baseline))
    corrected = dict(zip(signs, holm([sign.p_value for sign in signs]), strict=True))
    checks = []
    for name, cure in CURES.items():
        if own := [sign for sign in signs if sign.check == name]:
            worst = min(own, key=lambda sign: sign.p_value)
            message = f"{worst.asked}: {_p_text(corrected[worst])} after Holm's correction."
            checks.append(p_value_check(name, corrected[worst], message, cure))
    return checks


def rates_differ_by_cluster(drawn: Assignment) -> bool:
    """By Pearson's χ² over the unit arm, at the level at which a check would fail."""
    drawn = drawn.participants
    rate = group_means(drawn.stratum_of_unit, drawn.variant)[drawn.stratum]
    sizes, treated = np.bincount(drawn.cluster), np.bincount(drawn.cluster, drawn.variant)
    spread = sizes * rate * (1 - rate)
    parts = quotient((treated - sizes * rate) ** 2, spread)
    # Small clusters make each part's variance differ from 2, so the law is scaled to match.
    variance = np.where(spread > 0, 2 + quotient(1 - 6 * rate * (1 - rate), spread), 0).sum()
    df = np.count_nonzero(spread) - len(drawn.stratum_weights)
    if df < 1 or sizes.max() == 1:
        return False
    scale = max(1, variance / (2 * np.count_nonzero(spread)))
    return bool(scipy.special.chdtrc(df / scale, parts.sum() / scale) < FAIL_LEVEL)


def _signs(trial: Trial, baseline: Floats | None) -> Iterator[Sign]:
    graph, drawn, measured = trial.graph, trial.randomized, trial.drawn.taking_part
    by_unit = trial.has_unit_arm
    if graph:
        if by_unit:
            p_value = _sharing_p_value(graph, drawn, trial.seed)
            sharing = f"{others(trial.sides).capitalize()} sharing a variant, against chance"
            yield Sign("independent_draws", sharing, p_value)
        p_value = _gap_p_value(drawn, _ranks(graph.degree, drawn.taking_part))
        counted = trial.sides.via if trial.sides else "neighbours"
        yield Sign("independent_draws", f"The variants' gap in number of {counted}", p_value)
    if baseline is not None and np.ptp(baseline[measured]):
        ranks = _ranks(baseline, measured)
        p_value = _gap_p_value(drawn.without(~measured), ranks)
        yield Sign("aa_test", "The variants' gap in the baseline", p_value)
        if trial.has_both_arms:
            delta = observed(Arms.of(sums_of(trial.drawn.participants, ranks[measured], None)))
            if delta.variance > 0:
                yield Sign("aa_test", "The Δ′ test on the baseline", delta.p_value)
        if (
            isinstance(graph, Graph)
            and by_unit
            and (fit := neighbour_test(graph, drawn, ranks, None, trial.seed, measured))
        ):
            yield Sign("aa_test", "The neighbour test on the baseline", fit.p_value)
    if (drawn.taking_part & ~measured).any():
        p_value = _gap_p_value(drawn, measured.astype(float))
        yield Sign("measured_alike", "The variants' gap in the share with an outcome", p_value)


def _ranks(values: Floats | Ints, among: Bools) -> Floats:
    """Centred on 0, which the other units get. Ranks keep huge values from failing a check."""
    _, place, ties = np.unique(values[among], return_inverse=True, return_counts=True)
    ranks = np.zeros(len(values))
    ranks[among] = ((np.cumsum(ties) - ties / 2) / len(place) - 0.5)[place]
    return ranks


def _gap_p_value(drawn: Assignment, values: Floats) -> float:
    """Do the treated have higher or lower values than redraws would give them?"""
    values, drawn = values[drawn.taking_part], drawn.participants
    whole = drawn.arm_of_unit == CLUSTER_ARM
    # What was drawn: a cluster in the cluster arm, and otherwise a unit.
    drawn_as = np.where(whole, drawn.cluster, len(drawn.arm) + np.arange(len(values)))
    _, first, block = np.unique(drawn_as, return_index=True, return_inverse=True)
    cell, variant = (2 * drawn.stratum_of_unit + whole)[first], drawn.variant[first]
    totals = np.bincount(block, values - values.mean())
    totals -= group_means(cell, totals)[cell]
    chance, size = group_means(cell, variant)[cell], np.bincount(cell)[cell]
    variance = dot(chance * (1 - chance) * size / np.maximum(1, size - 1), totals**2)
    if variance <= 1e-20:
        return 1.0
    return float(2 * scipy.special.ndtr(-abs(dot(variant, totals)) / variance**0.5))


def _sharing_p_value(graph: Network, drawn: Assignment, seed: int) -> float:
    """One-sided, for Σ ε_i·ε_j over the unit arm's edges, with hubs' edges counting for less."""
    members = drawn.arm_of_unit == UNIT_ARM
    drawn = drawn.without(~members)
    stratum = drawn.stratum_of_unit[members]
    chance = group_means(stratum, drawn.variant[members])[stratum]
    weight = quotient(1.0, np.sqrt(graph.strength[members]))

    def over_edges(values: Floats, add_up: Callable[..., Floats] = graph.neighbour_sums) -> Floats:
        everyone = np.zeros((len(values), graph.units))
        everyone[:, members] = values
        return np.asarray(np.einsum("du,du->d", values, add_up(list(everyone), only=members)))

    def shared(variants: Ints) -> Floats:
        return over_edges(weight * (variants - chance))

    seen = shared(drawn.variant[members][None])[0]
    scheme, excess, df, affordable = Scheme.behind(drawn, None), seen, math.inf, EDGES_TO_REDRAW
    if isinstance(graph, Market):
        # Its ties' squares are not to be had, so redraws give the variance.
        usual = shared(scheme.draw(scheme.streams(seed, "spread", REDRAWS_FOR_SPREAD))[1])
        excess, variance = seen - usual.mean(), usual.var(ddof=1) * (1 + 1 / len(usual))
        df, affordable = len(usual) - 1, PAIRS_TO_REDRAW
    else:
        squares = (weight**2 * chance * (1 - chance))[None]
        variance = 2 * over_edges(squares, partial(graph.neighbour_sums, squared=1))[0]
    p_value = float(scipy.special.stdtr(df, -excess / variance**0.5)) if variance > 0 else 1.0
    # On a small graph the sum is skewed, so redraws must confirm a p-value that matters.
    if 1e-12 < p_value < 0.01 and graph.edges <= affordable:
        batches = np.array_split(
            scheme.streams(seed, "sharing", REDRAWS), REDRAWS // REDRAWS_AT_ONCE
        )
        as_large = sum(int((shared(scheme.draw(batch)[1]) >= seen).sum()) for batch in batches)
        return (1 + as_large) / (1 + REDRAWS)
    return p_value


def _p_text(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
