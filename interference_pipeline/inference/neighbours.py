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
from interference_pipeline.design.assignment import Assignment, Randomizer
from interference_pipeline.design.cells import TREATMENT, UNIT_ARM
from interference_pipeline.inference.estimate import (
    Estimate,
    affordable_redraws,
    monte_carlo_p_value,
)
from interference_pipeline.inference.sums import map_redraws
from interference_pipeline.networks.adjacency import Graph

FEWEST_EFFECTIVE_NEIGHBOURS = 30
FEWEST_EXACT_REDRAWS = 999
"""The exact test can give the verdict, so it needs finer p-values than a second opinion does."""
LEAST_LIKENESS = 0.01
POOLING_UNITS = 50


@dataclass(frozen=True)
class NeighbourFit:
    spillover: Estimate
    """Its degrees of freedom are the effective number of neighbours behind its variance."""
    covariance: float
    """With the unit arm's effect, which rests on the same draw."""
    exact_p_value: float | None
    """Given where the normal approximation is unsafe."""

    @property
    def p_value(self) -> float:
        return self.spillover.p_value if self.exact_p_value is None else self.exact_p_value


def neighbour_test(
    graph: Graph,
    drawn: Assignment,
    y: Floats,
    x: Floats | None,
    seed: int,
    measured: Bools | None = None,
) -> NeighbourFit | None:
    """None if the unit arm has too few edges to tell anything.

    A unit that is not `measured` has no outcome, but its variant still reaches its neighbours.
    """
    senders = drawn.arm_of_unit == UNIT_ARM
    receivers = senders if measured is None else senders & measured
    evidence = _Evidence(graph, drawn, y, x, receivers=receivers, senders=senders)
    stratum, variant = drawn.stratum_of_unit[senders].astype(np.intp), drawn.variant[senders]
    size, chance = np.bincount(stratum)[stratum], group_means(stratum, variant)[stratum]
    epsilon, heard = variant - chance, receivers[senders]

    share = evidence.residuals(graph.neighbour_mean(drawn.variant == TREATMENT, receivers))
    g_share = evidence.sender_weight * evidence.gathered(evidence.unit_weight * share)[0]
    if (scale := dot(epsilon, g_share)) <= 0:
        return None
    gamma = dot(epsilon, evidence.g) / scale

    residual, g = evidence.residual - gamma * share, evidence.g - gamma * g_share
    g -= group_means(stratum, g)[stratum]
    parts = chance * (1 - chance) * size / np.maximum(1, size - 1) * g * g
    if parts.sum() <= 1e-20 * dot(evidence.g, evidence.g):
        return None
    # Two neighbours' direct effects both enter through ε_i·ε_j, so their terms are correlated.
    mutual = evidence.unit_weight * evidence.sender_weight[heard] * residual * epsilon[heard]
    linked = dot(mutual, evidence.gathered(mutual, squared=1)[0][heard])
    variance = max(parts.sum() + linked, parts.sum() / 2)
    effective = parts.sum() ** 2 / dot(parts, parts)
    unsafe = effective < FEWEST_EFFECTIVE_NEIGHBOURS
    in_effect = drawn.stratum_weights[stratum[heard]] / np.bincount(stratum[heard])[stratum[heard]]
    return NeighbourFit(
        Estimate(gamma, float(variance) / scale**2, float(effective)),
        covariance=dot(in_effect * residual, g[heard]) / scale,
        exact_p_value=exact_p_value(graph, drawn, y, x, seed, receivers) if unsafe else None,
    )


def exact_p_value(
    graph: Graph, drawn: Assignment, y: Floats, x: Floats | None, seed: int, measured: Bools
) -> float:
    """Hold focal units' variants, and so their outcomes, and redraw the others' (Aronow, 2012).

    A unit is focal if it hears more from its neighbours than it tells them, so hubs are redrawn.
    Only the graph, the arms and the seed choose them, which is what makes the test exact.
    """
    members = drawn.arm_of_unit == UNIT_ARM
    faint = safe_divide(members, graph.strength**2)
    hears, tells = graph.neighbour_sums([members, faint], squared=2)
    tie_break = random_stream(seed, "focal units").uniform(0.5, 2, graph.units)
    focal = measured & (hears * faint * tie_break > tells * 1.25)
    others = members & ~focal
    if not (focal.any() and others.any()):
        return 1.0
    g = _Evidence(graph, drawn, y, x, receivers=focal, senders=others).g
    stratum = np.unique(drawn.stratum_of_unit[others], return_inverse=True)[1]
    g -= group_means(stratum, g)[stratum]
    strata = np.arange(stratum.max() + 1)
    redrawn = Assignment(stratum, strata, np.full(len(strata), UNIT_ARM), drawn.variant[others])

    def statistic(_arm: Ints, variant: Ints) -> Floats:
        return np.asarray(np.einsum("du,u->d", variant, g))

    draws = max(FEWEST_EXACT_REDRAWS, affordable_redraws(len(g)))
    found = map_redraws(Randomizer.behind(redrawn, None), statistic, draws, seed)
    return monte_carlo_p_value(dot(redrawn.variant, g), found)


class _Evidence:
    """The receivers' weighted residuals, gathered at the senders who are their neighbours."""

    def __init__(
        self,
        graph: Graph,
        drawn: Assignment,
        y: Floats,
        x: Floats | None,
        *,
        receivers: Bools,
        senders: Bools,
    ) -> None:
        self.graph, self.senders = graph, senders
        self.units = units = np.flatnonzero(receivers)
        self.cell = 2 * drawn.stratum_of_unit[units].astype(np.intp) + drawn.variant[units]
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
        g, reach, own, signal = self.gathered(weighted, typical, weighted**2, typical**2, squared=2)
        pairs, products = np.maximum(0, reach**2 - signal), g * g - own
        # κ, the correlation between two units that share a neighbour, makes a hub's many leaves
        # worth fewer than their number.
        damping = safe_divide(signal, signal + pairs)
        likeness = max(
            LEAST_LIKENESS, float(safe_divide(dot(damping, products), dot(damping, pairs)))
        )
        self.sender_weight = safe_divide(signal, signal + likeness * pairs)
        self.g = self.sender_weight * g

    def residuals(self, values: Floats) -> Floats:
        """Less the cell's mean and the covariates' fit.

        Not the cluster's mean, which would bring in neighbours' variants and bias γ.
        """
        values = values - values.mean()
        values = values - group_means(self.cell, values)[self.cell]
        for covariate in self.covariates:
            values = values - dot(values, covariate) * covariate
        return np.asarray(values)

    def gathered(self, *columns: Floats, squared: int = 0) -> Floats:
        spread = np.zeros((len(columns), self.graph.units))
        for everyone, column in zip(spread, columns, strict=True):
            everyone[self.units] = column
        return self.graph.neighbour_sums(list(spread), squared=squared, only=self.senders)


def _noise_by_degree(residual: Floats, degree: Ints) -> Floats:
    """The residuals' sd among units of like degree, drawn towards the overall sd in thin bands."""
    band = np.frexp(degree)[1].astype(np.intp)
    squares = np.bincount(band, residual**2) + POOLING_UNITS * (residual**2).mean()
    return np.asarray(np.sqrt(squares / (np.bincount(band) + POOLING_UNITS))[band])
