"""The paper's other exact results, against which the tests and the studies check the estimators.

The notation is that of `inference/exact_variance.py`.
"""

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints
from interference_pipeline.inference.exact_variance import Counts, delta_variance, sample_variance


def unit_design_variance(treated: Floats, control: Floats, n_treated: int) -> float:
    """Lemma 1: the variance of the difference in means under complete randomization."""
    n = len(treated)
    return (
        sample_variance(treated) / n_treated
        + sample_variance(control) / (n - n_treated)
        - sample_variance(treated - control) / n
    )


def cluster_design_variance(
    treated: Floats, control: Floats, cluster: Ints, m_treated: int
) -> float:
    """Lemma 2: Lemma 1 on cluster totals, scaled by (M/N)²."""
    totals: tuple[Array, Array] = np.bincount(cluster, treated), np.bincount(cluster, control)
    return (len(totals[0]) / len(cluster)) ** 2 * unit_design_variance(*totals, m_treated)


def fisher_variance(outcome: Floats, cluster: Ints, counts: Counts) -> float:
    """Theorem 3: var(Δ) when treatment does nothing, so that both potential outcomes are seen."""
    return delta_variance(outcome, outcome, cluster, counts)


def expected_unit_effect(direct: float, spillover: float, units: int) -> float:
    """Lemma 3, randomizing all units of a graph without isolated ones: β − γ/(N − 1)."""
    return direct - spillover / (units - 1)


def expected_cluster_effect(direct: float, spillover: float, rho_c: float, clusters: int) -> float:
    """Lemma 3, randomizing all its clusters: β + γ(Mρ_C − 1)/(M − 1)."""
    return direct + spillover * (clusters * rho_c - 1) / (clusters - 1)


def expected_delta(spillover: float, rho_c: float, clusters: int, counts: Counts) -> float:
    """Theorem 4, exactly. It tends to −γρ_C as the clusters grow in number."""
    n_cr = counts.treated_units + counts.control_units
    m_cr = clusters - counts.treated_clusters - counts.control_clusters
    in_unit_arm = rho_c + (1 - rho_c) * (m_cr - 1) / (clusters - 1)
    unit_effect = expected_unit_effect(0, spillover * in_unit_arm, n_cr)
    return unit_effect - expected_cluster_effect(0, spillover, rho_c, clusters)


def bernoulli_variance_gap(treated: Floats, control: Floats, n_treated: int) -> float:
    """Theorem 5: how far re-randomized Bernoulli draws can move Lemma 1's variance.

    Infinite where the theorem is silent: when pᴺ + (1 − p)ᴺ exceeds 1/N².
    """
    n = len(treated)
    if (n_treated / n) ** n + (1 - n_treated / n) ** n > n**-2:
        return np.inf
    return 5 * (
        sample_variance(treated) / n_treated**2 + sample_variance(control) / (n - n_treated) ** 2
    )
