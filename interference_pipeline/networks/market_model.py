"""The shapes that competition may take in a market, where effects and noise grow with size."""

import numpy as np

from interference_pipeline.arrays import Bools, Floats, dot, safe_divide
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.features import (
    Feature,
    FeatureSet,
    FitInputs,
    Regressors,
    own_variant,
    pairs,
    share,
)

SIZE_FLOOR = 0.05
"""No unit counts as less noisy than one of this size, since a small unit's size is hardly known."""
WEIGHT_SCALE = 10
"""Scales rows up, since exposure varies little and the ridge terms expect a spread of about 1."""
MOST_DEMAND = 2 / 3
"""If clusters hold this share of the demand, the fit rests on comparing whole clusters."""
HELD_OUT_SHARE = 0.75
"""One cluster can then have a leverage h near 1. Left out whole, its residuals would grow without
bound, as 1/(1 − h). They grow as 1/(1 − h × this share). A half gave too many false alarms.
"""
EM_STEPS, UNITS_FITTED = 100, 50_000
"""`_fit_mixture` takes so many steps, on at most so many evenly spaced units."""

MARKET_FEATURES = FeatureSet(
    direct={
        "own": Feature(own_variant, "size"),
        "own where contested": Feature(own_variant, "contested"),
        "own by volume": Feature(own_variant, "importance"),
        "own, alike for all": Feature(own_variant),
        "own by share inside": Feature(own_variant, "share inside"),
        "own by its chance": Feature(own_variant, "inverse variance"),
        "own by its neighbours' chance": Feature(own_variant, "expected share"),
        "own by baseline": Feature(own_variant, "baseline"),
    },
    spillover={
        "share": Feature(share, "contested"),
        "pairs": Feature(pairs, "contested"),
        "share squared": Feature(lambda e: e.share * e.share, "contested"),
        "share by volume": Feature(share, "importance"),
        "share, alike for all": Feature(share),
        "share by baseline": Feature(share, "baseline"),
    },
    probes={
        "past a half": Feature(lambda e: np.maximum(0, e.share - 0.5), "contested"),
        "majority": Feature(lambda e: e.share > 0.501, "contested"),
        "pairs squared": Feature(lambda e: pairs(e) * e.share, "contested"),
    },
    # Exposure varies so little in a dense market that a prior would pull to the ordinary test.
    expects_spillover=True,
    share_prior_width=10,
    patterns=("saturates", "tips"),
    curved_shapes=("pairs", "share squared"),
)
"""A market's features. None is two-step: rivals' rivals are nearly everyone, a fixed share."""


def market_regressors(market: Network, volume: Floats, inputs: FitInputs) -> Regressors:
    """The regressors of one metric in a market, where effects grow with a unit's size.

    Rows are weighted by the inverse of their noise. The intervals do not rest on the weights.
    """
    holds_demand = market.weight_inside(inputs.cluster).sum() > MOST_DEMAND * market.strength.sum()
    size = _sizes(volume, inputs, by_cluster=holds_demand)
    contested = size * safe_divide(market.strength, volume)
    log_size = np.log(size + SIZE_FLOOR)
    log_size -= dot(size, log_size) / size.sum()
    in_lead_arm = inputs.design["lead arm"] > 0
    arms = [in_lead_arm, inputs.measured & ~in_lead_arm]
    chances = {"inverse variance": inputs.measured, "expected share": market.degree > 0}
    columns = {
        **inputs.design,
        "share inside": size * inputs.design["share inside"],
        **{n: size * _centred_in(arms, inputs.design[n], among) for n, among in chances.items()},
        "size": size,
        "contested": safe_divide(contested, contested[inputs.averaged].mean()),
        "importance": market.by_importance(np.ones(market.units)),
        "baseline": size * log_size,
    }
    covariates = {name: values.astype(np.float32) for name, values in columns.items()}
    names = "one", "size", "contested", "importance", "baseline", "share inside"
    controls = [*(covariates[name] for name in names), 1.0 * (market.degree > 0), *inputs.baselines]
    if holds_demand:
        # The curved shapes then differ from the straight ones in little but their mean in each arm.
        # Their instruments cannot see that, so without these controls the fit can be singular.
        controls += [covariates[name] * in_lead_arm for name in ("one", "contested")]
    held_out_share = HELD_OUT_SHARE if holds_demand else 1
    return Regressors(covariates, controls, WEIGHT_SCALE / _noise(size, inputs), held_out_share)


def _centred_in(arms: list[Bools], chance: Floats, among: Bools) -> Floats:
    """A covariate of the chances of treatment, less its mean in each arm.

    The arms' chances differ by rounding, as 7 in 15 does from a half. An effect that could vary
    with that would take up the difference between the arms, which is the evidence of spillover.
    """
    centred = chance.astype(float)
    for arm in arms:
        if (units := arm & among).any():
            centred[units] -= centred[units].mean()
    return centred


def _sizes(volume: Floats, inputs: FitInputs, *, by_cluster: bool) -> Floats:
    """Each unit's size: the mix of a constant, volume and baseline that best follows the metric.

    The mean size is 1. A metric that ignores volume, such as a rating, gets nearly equal sizes.
    With `by_cluster`, the volume is first scaled by its cluster's baseline per volume, since one
    category's goods may cost more than another's.
    """
    parts = [np.ones(len(volume)), safe_divide(volume, volume[inputs.measured].mean())]
    if inputs.magnitude_before is not None:
        # The baseline of a unit that takes no part is not read, so its volume stands in.
        parts.append(parts[1].copy())
        parts[2][inputs.measured] = _normalized(np.abs(inputs.magnitude_before))
        if by_cluster:
            baselines, volumes = (np.bincount(inputs.cluster, part) for part in parts[:0:-1])
            parts.append(parts[1] * safe_divide(baselines, volumes)[inputs.cluster])
    return _fit_mixture(parts, _normalized(np.abs(inputs.magnitude)), inputs)


def _noise(size: Floats, inputs: FitInputs) -> Floats:
    """Each unit's typical residual, whose square mixes a constant, the size and its square."""
    variant, unit_size = inputs.variant, size[inputs.measured]
    slopes = safe_divide(np.bincount(variant, inputs.values), np.bincount(variant, unit_size))
    squares = (inputs.values - slopes[variant] * unit_size) ** 2
    padded_size = size + SIZE_FLOOR
    parts = [np.ones(len(size)), padded_size, padded_size**2]
    return np.sqrt(_fit_mixture(parts, _normalized(squares), inputs))


def _fit_mixture(parts: list[Floats], target: Floats, inputs: FitInputs) -> Floats:
    """The sum of the parts with the weights that best follow `target`, scaled to a mean of 1.

    This is EM for a Poisson mean that is linear in the parts, which keeps each weight above 0.
    """
    step, mix = 1 + len(target) // UNITS_FITTED, np.ones(len(parts))
    sample = np.array([part[inputs.measured][::step] for part in parts])
    for _ in range(EM_STEPS):
        ratio = safe_divide(target[::step], np.einsum("k,ku->u", mix, sample))
        update = safe_divide(np.einsum("ku,u->k", sample, ratio), sample.sum(axis=1))
        mix = np.maximum(1e-6, mix * update)
    mixture = np.einsum("k,ku->u", mix, parts)
    return np.asarray(mixture / mixture[inputs.averaged].mean())


def _normalized(values: Floats) -> Floats:
    """The values scaled to a mean of 1."""
    return safe_divide(values, values.mean())
