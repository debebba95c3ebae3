"""The paper's exact variance of Δ′ in one stratum, corrected where docs/method.md says.

`treated` and `control` are every unit's potential outcomes, Y(1) and Y(0). S is a variance over
units and S⁺ one over cluster totals, both with n − 1; the suffix tc marks that of Y(1) − Y(0).
"""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints


@dataclass(frozen=True)
class Counts:
    """A two-level design on equal clusters: n_cr,t, n_cr,c, m_cbr,t and m_cbr,c."""

    treated_units: int
    control_units: int
    treated_clusters: int
    control_clusters: int


def delta_variance(treated: Floats, control: Floats, cluster: Ints, counts: Counts) -> float:
    """Theorem 1: var(Δ) without interference."""
    n, m = len(cluster), int(cluster.max()) + 1
    n_cr = counts.treated_units + counts.control_units
    m_cbr = counts.treated_clusters + counts.control_clusters

    def s_plus(values: Floats) -> float:
        return sample_variance(np.bincount(cluster, values))

    def within_unit_arm(values: Floats) -> float:
        """The S that the unit arm's units are expected to have."""
        return (n_cr * (n - 1) * sample_variance(values) - m_cbr * s_plus(values)) / (
            n * (n_cr - 1)
        )

    effect = treated - control
    unit_arm = (
        within_unit_arm(treated) / counts.treated_units
        + within_unit_arm(control) / counts.control_units
        - within_unit_arm(effect) / n_cr
    )
    cluster_arm = (m / n) ** 2 * (
        s_plus(treated) / counts.treated_clusters
        + s_plus(control) / counts.control_clusters
        - s_plus(effect) / m_cbr
    )
    return unit_arm + cluster_arm + m * s_plus(effect) / (n_cr * (n - n_cr))


def sample_variance(values: Array) -> float:
    return float(values.var(ddof=1))
