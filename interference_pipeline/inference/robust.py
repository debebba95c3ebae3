"""The `robust` method: differences of cell means, with cluster-robust (CR2) variances.

Each function takes one arm's sums, and gives a value per draw. The baseline is adjusted for by
regression, as in CUPED.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Floats, safe_divide
from interference_pipeline.inference.sums import ClusterSums

SIGN = np.array([-1.0, 1.0])
"""Each variant's sign in an effect, which is treatment less control."""
NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class ArmEstimate:
    """One arm's effect by draw, and by draw and stratum."""

    effect: Floats
    variance: Floats
    find_df: Callable[[], Floats]
    """Computes the degrees of freedom on demand, since a randomization test does not need them."""
    stratum_effects: Floats
    stratum_variances: Floats
    slope: Floats

    @property
    def df(self) -> Floats:
        return self.find_df()


def unit_arm(sums: ClusterSums) -> ArmEstimate:
    """The unit arm's effect. The slope rests on so many units that its error is ignored."""
    mean_x = sums.by_cluster(sums.cell_mean(sums.x))
    spread = _total(sums.xx - mean_x * sums.x)
    slope = safe_divide(_total(sums.xy - mean_x * sums.y), _drop_rounding(spread, sums))
    adjusted = sums.adjusted(slope)
    effects, variances = cr2_by_stratum(adjusted)

    def df() -> Floats:
        # A cluster's treated and control units are one group here, as their residuals are added.
        return _bell_mccaffrey(sums, sums.n.sum(axis=2, keepdims=True))

    return ArmEstimate(*pooled(sums, effects, variances), df, effects, variances, slope)


def cluster_arm(sums: ClusterSums) -> ArmEstimate:
    """The cluster arm's effect. The slope is fitted on size-weighted means, and its error counts.

    The effect is Σ c_j·ȳ_j, and its variance is Σ c_j²·e_j²/(1 − leverage_j).
    """
    h = _cell_share(sums, sums.n)
    x, y = _deviation(sums, sums.x), _deviation(sums, sums.y)
    spread = _drop_rounding(_total(sums.n * x * x), sums)
    influence = safe_divide(sums.n * x, spread[:, None, None])
    # Where one cluster alone would decide the slope, the slope's error cannot be measured.
    influence *= (h + influence * x < 1 - NEGLIGIBLE).all(axis=(1, 2), keepdims=True)
    slope = _total(influence * y)
    effects, variances = cr2_by_stratum(sums.adjusted(slope))
    signed_weights = sums.weights[..., None] * SIGN
    imbalance = _total(signed_weights * sums.cell_mean(sums.x))
    c = sums.by_cluster(signed_weights) * h - imbalance[:, None, None] * influence
    e = y - slope[:, None, None] * x
    variance = _total(_divide_or_nan(c * c * e * e, 1 - h - influence * x))

    def df() -> Floats:
        return np.maximum(1, _bell_mccaffrey(sums, sums.n) - influence.any(axis=(1, 2)))

    return ArmEstimate(pooled(sums, effects, variances)[0], variance, df, effects, variances, slope)


def cr2_by_stratum(sums: ClusterSums) -> tuple[Floats, Floats]:
    """Each stratum's effect and CR2 variance Σ u_j², with u_j cluster j's weighted residual."""
    h = _cell_share(sums, sums.n)
    residual_sums = _divide_or_nan(h * _deviation(sums, sums.y), np.sqrt(1 - h))
    means = sums.cell_mean(sums.y)
    u = residual_sums[..., 1] - residual_sums[..., 0]
    return means[..., 1] - means[..., 0], sums.by_stratum(u**2)


def pooled(sums: ClusterSums, effects: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The effect and its variance over strata weighted by M(s)/M."""
    weights = sums.weights
    return (weights * effects).sum(axis=1), (weights**2 * variances).sum(axis=1)


def _bell_mccaffrey(sums: ClusterSums, n: Floats) -> Floats:
    """An arm's Bell-McCaffrey degrees of freedom, from its clusters' sizes in each group."""
    h = _cell_share(sums, n)
    q = safe_divide(h * h, 1 - h)
    inverse_nu = sums.by_stratum(h * h - q * q) + sums.by_stratum(q) ** 2
    omega = safe_divide(sums.weights[..., None] ** 2, sums.by_stratum(n))
    return safe_divide(_total(omega) ** 2, _total(omega**2 * inverse_nu))


def _cell_share(sums: ClusterSums, n: Floats) -> Floats:
    """Each cluster's share of its cell's units, which is its leverage on the cell's mean."""
    return safe_divide(n, sums.by_cluster(sums.by_stratum(n)))


def _deviation(sums: ClusterSums, values: Floats) -> Floats:
    """Each cluster's mean less its cell's."""
    return safe_divide(values - sums.n * sums.by_cluster(sums.cell_mean(values)), sums.n)


def _drop_rounding(spread: Floats, sums: ClusterSums) -> Floats:
    """The spread, or 0 where the baseline varies by no more than rounding error."""
    return np.where(spread > NEGLIGIBLE * _total(sums.xx), spread, 0)


def _divide_or_nan(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, or NaN for a cell of one cluster, where 0 would understate the variance."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _total(values: Floats) -> Floats:
    """The sum for each draw."""
    return np.asarray(values.sum(axis=(1, 2)))
