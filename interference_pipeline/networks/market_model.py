"""The shapes that competition may take in a market, where effects and noise grow with size."""

import numpy as np

from interference_pipeline.arrays import Floats, dot, safe_divide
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
)
"""A market's features. None is two-step: rivals' rivals are nearly everyone, a fixed share."""


def market_regressors(market: Network, volume: Floats, inputs: FitInputs) -> Regressors:
    """The regressors of one metric in a market, where effects grow with a unit's size.

    Rows are weighted by the inverse of their noise. The intervals do not rest on the weights.
    """
    size = _sizes(volume, inputs)
    contested = size * safe_divide(market.strength, volume)
    log_size = np.log(size + SIZE_FLOOR)
    log_size -= dot(size, log_size) / size.sum()
    scaled_names = "share inside", "inverse variance", "expected share"
    columns = {
        **inputs.design,
        **{name: size * inputs.design[name] for name in scaled_names},
        "size": size,
        "contested": safe_divide(contested, contested[inputs.averaged].mean()),
        "importance": market.by_importance(np.ones(market.units)),
        "baseline": size * log_size,
    }
    covariates = {name: values.astype(np.float32) for name, values in columns.items()}
    names = "one", "size", "contested", "importance", "baseline", "share inside"
    controls = [*(covariates[name] for name in names), 1.0 * (market.degree > 0), *inputs.baselines]
    return Regressors(covariates, controls, WEIGHT_SCALE / _noise(size, inputs))


def _sizes(volume: Floats, inputs: FitInputs) -> Floats:
    """Each unit's size: the mix of a constant, volume and baseline that best follows the metric.

    The mean size is 1. A metric that ignores volume, such as a rating, gets nearly equal sizes.
    """
    parts = [np.ones(len(volume)), safe_divide(volume, volume[inputs.measured].mean())]
    if inputs.magnitude_before is not None:
        # The baseline of a unit that takes no part is not read, so its volume stands in.
        parts.append(parts[1].copy())
        parts[2][inputs.measured] = _normalized(np.abs(inputs.magnitude_before))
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
