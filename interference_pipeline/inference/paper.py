"""The `paper` method: Pouget-Abadie et al.'s estimators and σ̂², with the normal law.

The paper has no regression. Here its formulas take outcomes adjusted by the robust method's
slopes, and the cluster arm's variance grows by the factor that fitting the slope costs there.
"""

from dataclasses import replace

import numpy as np

from interference_pipeline.arrays import Floats, safe_divide
from interference_pipeline.inference import robust
from interference_pipeline.inference.robust import ArmEstimate
from interference_pipeline.inference.sums import ClusterSums


def unit_arm(sums: ClusterSums) -> ArmEstimate:
    """The difference in means, with Neyman's Ŝ_t/n_t + Ŝ_c/n_c."""
    fit = robust.unit_arm(sums)
    sums = sums.adjusted(fit.slope)
    n, y, yy = (sums.by_stratum(values) for values in (sums.n, sums.y, sums.yy))
    variances = safe_divide(np.maximum(0, yy - safe_divide(y * y, n)), n * (n - 1)).sum(axis=2)
    return _pool_strata(fit, sums, fit.stratum_effects, variances)


def cluster_arm(sums: ClusterSums) -> ArmEstimate:
    """The difference in means of the cluster totals Y⁺, times m_cbr/n_cbr; Neyman's variance."""
    fit = robust.cluster_arm(sums)
    sums = sums.adjusted(fit.slope)
    totals, present = sums.y + sums.offset * sums.n, sums.n > 0
    m = sums.by_stratum(present)
    means = sums.by_stratum(totals) / m
    spread = sums.by_stratum(present * (totals - sums.by_cluster(means)) ** 2) / (m - 1)
    scale = m.sum(axis=2) / sums.by_stratum(sums.n).sum(axis=2)
    effects = scale * (means[..., 1] - means[..., 0])
    estimate = _pool_strata(fit, sums, effects, scale**2 * (spread / m).sum(axis=2))
    fixed_slope_variance = robust.pooled(sums, fit.stratum_effects, fit.stratum_variances)[1]
    cost = np.where(fit.slope == 0, 1, safe_divide(fit.variance, fixed_slope_variance))
    return replace(estimate, variance=estimate.variance * cost)


def _pool_strata(
    fit: ArmEstimate, sums: ClusterSums, effects: Floats, variances: Floats
) -> ArmEstimate:
    effect, variance = robust.pooled(sums, effects, variances)
    df = np.full(len(effect), np.inf)
    return ArmEstimate(effect, variance, lambda: df, effects, variances, fit.slope)
