"""The neighbour test: in the unit arm, do outcomes follow the treated share of neighbours?

Write ε_j for unit j's variant less its chance of treatment, and g_j for the weighted residuals of
the units that have j as a neighbour. Without interference g_j owes nothing to ε_j, so Σ ε_j·g_j
has mean 0 over the design, however alike friends are. Dividing by the same sum taken on the
treated share gives γ. docs/method.md derives the variance and the weights.
"""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import (
    Bools,
    Floats,
    Ints,
    dot,
    group_means,
    random_stream,
    safe_divide,
)
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import TREATMENT, UNIT_ARM
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.estimate import (
    Estimate,
    affordable_redraws,
    monte_carlo_p_value,
)
from interference_pipeline.inference.sums import map_redraws
from interference_pipeline.networks.base import Network

MIN_EFFECTIVE_NEIGHBOURS = 30
MIN_EXACT_REDRAWS = 999
"""The exact test can give the verdict, so it needs finer p-values than a second opinion does."""
MIN_CORRELATION = 0.01
POOLING_UNITS = 50


@dataclass(frozen=True)
class NeighbourFit:
    """An estimate of γ from how outcomes follow the treated share of neighbours."""

    spillover: Estimate
    """Its degrees of freedom are the effective number of neighbours behind its variance."""
    covariance: float
    """Its covariance with the unit arm's effect, which rests on the same draw."""
    exact_p_value: float | None
    """The p-value from redraws, given only where the normal approximation is unsafe."""
    uses_both_arms: bool = False
    """Whether the cluster arm's units went into it too, as in the launch effect's fit."""

    @property
    def p_value(self) -> float:
        return self.spillover.p_value if self.exact_p_value is None else self.exact_p_value


def neighbour_test(
    graph: Network,
    assignment: Assignment,
    y: Floats,
    x: Floats | None,
    seed: int,
    measured: Bools | None = None,
) -> NeighbourFit | None:
    """Run the test, or give None if the unit arm has too few edges to tell anything.

    A unit that is not `measured` has no outcome, but its variant still reaches its neighbours.
    """
    senders = assignment.arm_of_unit == UNIT_ARM
    receivers = senders if measured is None else senders & measured
    weighted = _WeightedResiduals(graph, assignment, y, x, receivers=receivers, senders=senders)
    stratum, variant = (
        assignment.stratum_of_unit[senders].astype(np.intp),
        assignment.variant[senders],
    )
    size, chance = np.bincount(stratum)[stratum], group_means(stratum, variant)[stratum]
    epsilon, receives = variant - chance, receivers[senders]

    share = weighted.residuals(graph.neighbour_mean(assignment.variant == TREATMENT, receivers))
    g_share = weighted.sender_weight * weighted.sum_at_senders(weighted.unit_weight * share)[0]
    if (scale := dot(epsilon, g_share)) <= 0:
        return None
    gamma = dot(epsilon, weighted.g) / scale

    residual, g = weighted.residual - gamma * share, weighted.g - gamma * g_share
    g -= group_means(stratum, g)[stratum]
    parts = chance * (1 - chance) * size / np.maximum(1, size - 1) * g * g
    if parts.sum() <= 1e-20 * dot(weighted.g, weighted.g):
        return None
    # Two neighbours' direct effects both enter through ε_i·ε_j, so their terms are correlated.
    mutual = weighted.unit_weight * weighted.sender_weight[receives] * residual * epsilon[receives]
    linked = dot(mutual, weighted.sum_at_senders(mutual, squared=1)[0][receives])
    variance = max(parts.sum() + linked, parts.sum() / 2)
    effective = parts.sum() ** 2 / dot(parts, parts)
    unsafe = effective < MIN_EFFECTIVE_NEIGHBOURS
    in_effect = (
        assignment.stratum_weights[stratum[receives]]
        / np.bincount(stratum[receives])[stratum[receives]]
    )
    return NeighbourFit(
        Estimate(gamma, float(variance) / scale**2, float(effective)),
        covariance=dot(in_effect * residual, g[receives]) / scale,
        exact_p_value=exact_p_value(graph, assignment, y, x, seed, receivers) if unsafe else None,
    )


def exact_p_value(
    graph: Network, assignment: Assignment, y: Floats, x: Floats | None, seed: int, measured: Bools
) -> float:
    """Fix the focal units' variants, and so their outcomes, and redraw the rest (Aronow, 2012).

    A unit is focal if its neighbours count for more in its exposure than it does in theirs, so hubs
    are redrawn. Only the graph, the arms and the seed choose the focal units, which is what makes
    the test exact.
    """
    members = assignment.arm_of_unit == UNIT_ARM
    inverse_square = safe_divide(members, graph.strength**2)
    received, sent = graph.neighbour_sums([members, inverse_square], squared=2)
    tie_break = random_stream(seed, "focal units").uniform(0.5, 2, graph.units)
    focal = measured & (received * inverse_square * tie_break > sent * 1.25)
    others = members & ~focal
    if not (focal.any() and others.any()):
        return 1.0
    g = _WeightedResiduals(graph, assignment, y, x, receivers=focal, senders=others).g
    stratum = np.unique(assignment.stratum_of_unit[others], return_inverse=True)[1]
    g -= group_means(stratum, g)[stratum]
    strata = np.arange(stratum.max() + 1)
    redrawn = Assignment(
        stratum, strata, np.full(len(strata), UNIT_ARM), assignment.variant[others]
    )

    def statistic(_arm: Ints, variant: Ints) -> Floats:
        return np.asarray(np.einsum("du,u->d", variant, g))

    draws = max(MIN_EXACT_REDRAWS, affordable_redraws(len(g)))
    found = map_redraws(Randomizer.within_arms(redrawn), statistic, draws, seed)
    return monte_carlo_p_value(dot(redrawn.variant, g), found)


class _WeightedResiduals:
    """The weighted residuals of the `receivers`, summed at the `senders` who are their
    neighbours.
    """

    def __init__(
        self,
        graph: Network,
        assignment: Assignment,
        y: Floats,
        x: Floats | None,
        *,
        receivers: Bools,
        senders: Bools,
    ) -> None:
        self.graph, self.senders = graph, senders
        self.units = units = np.flatnonzero(receivers)
        self.cell = (
            2 * assignment.stratum_of_unit[units].astype(np.intp) + assignment.variant[units]
        )
        self.covariates: list[Floats] = []
        if x is not None:
            x = x - x.mean()
            # Friends' baselines predict what friends share, the noise that matters most here.
            for covariate in (x[units], graph.neighbour_mean(x, receivers)):
                rest = self.residuals(covariate)
                if (size := dot(rest, rest)) > 1e-16 * dot(covariate, covariate):
                    self.covariates.append(rest / size**0.5)
        self.residual = self.residuals(y[units])

        noise = _noise_by_degree(self.residual, graph.degree[units])
        self.unit_weight = safe_divide(1.0, noise**2 * graph.strength[units])
        weighted, typical = self.unit_weight * self.residual, self.unit_weight * noise
        g, reach, own, signal = self.sum_at_senders(
            weighted, typical, weighted**2, typical**2, squared=2
        )
        pairs, products = np.maximum(0, reach**2 - signal), g * g - own
        # κ, the correlation between two units that share a neighbour, makes a hub's many leaves
        # worth fewer than their number.
        damping = safe_divide(signal, signal + pairs)
        kappa = max(
            MIN_CORRELATION, float(safe_divide(dot(damping, products), dot(damping, pairs)))
        )
        self.sender_weight = safe_divide(signal, signal + kappa * pairs)
        self.g = self.sender_weight * g

    def residuals(self, values: Floats) -> Floats:
        """The values less their cell's mean and the covariates' fit.

        Taking out the cluster's mean instead would bring in neighbours' variants and bias γ.
        """
        values = values - values.mean()
        values = values - group_means(self.cell, values)[self.cell]
        for covariate in self.covariates:
            values = values - dot(values, covariate) * covariate
        return np.asarray(values)

    def sum_at_senders(self, *columns: Floats, squared: int = 0) -> Floats:
        spread = np.zeros((len(columns), self.graph.units))
        for everyone, column in zip(spread, columns, strict=True):
            everyone[self.units] = column
        return self.graph.neighbour_sums(list(spread), squared=squared, only=self.senders)


def _noise_by_degree(residual: Floats, degree: Ints) -> Floats:
    """The residuals' sd among units of like degree, drawn towards the overall sd in thin bands."""
    band = np.frexp(degree)[1].astype(np.intp)
    squares = np.bincount(band, residual**2) + POOLING_UNITS * (residual**2).mean()
    return np.asarray(np.sqrt(squares / (np.bincount(band) + POOLING_UNITS))[band])
