"""The shapes that competition may take in a market, where effects and noise grow with size."""

import numpy as np

from interference_pipeline.arrays import Floats, dot, safe_divide
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.features import (
    Feature,
    FeatureSet,
    FitInputs,
    Regressors,
    own,
    pairs,
    share,
)

SMALLEST = 0.05
"""No unit counts as less noisy than one of this size, since a small unit's size is hardly known."""
MAGNIFIED = 10
"""Exposure varies little, and the fit's ridge terms are meant for features that vary by about 1."""
EM_STEPS, UNITS_FITTED = 100, 50_000

MARKET_FEATURES = FeatureSet(
    direct={
        "own": Feature(own, "size"),
        "own where contested": Feature(own, "contested"),
        "own by volume": Feature(own, "importance"),
        "own, alike for all": Feature(own),
        "own by share inside": Feature(own, "share inside"),
        "own by its chance": Feature(own, "inverse variance"),
        "own by its neighbours' chance": Feature(own, "expected share"),
        "own by baseline": Feature(own, "baseline"),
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
    patterns=("saturates", "tips"),
)
"""There is no two-step feature: rivals' rivals are nearly everyone, whose share never varies."""


def market_regressors(market: Network, volume: Floats, inputs: FitInputs) -> Regressors:
    """Rows are weighted by the inverse of their noise. The intervals do not rest on the weights."""
    size = _sizes(volume, inputs)
    contested = size * safe_divide(market.strength, volume)
    logarithm = np.log(size + SMALLEST)
    logarithm -= dot(size, logarithm) / size.sum()
    scaled = "share inside", "inverse variance", "expected share"
    unrounded = {
        **inputs.design,
        **{name: size * inputs.design[name] for name in scaled},
        "size": size,
        "contested": safe_divide(contested, contested[inputs.averaged].mean()),
        "importance": market.by_importance(np.ones(market.units)),
        "baseline": size * logarithm,
    }
    covariates = {name: values.astype(np.float32) for name, values in unrounded.items()}
    names = "one", "size", "contested", "importance", "baseline", "share inside"
    controls = [*(covariates[name] for name in names), 1.0 * (market.degree > 0), *inputs.baselines]
    return Regressors(covariates, controls, MAGNIFIED / _noise(size, inputs))


def _sizes(volume: Floats, inputs: FitInputs) -> Floats:
    """Each unit's size: the mix of a constant, volume and baseline that best follows the metric.

    So a metric that does not grow with volume, such as a rating, is not made to. The mean is 1.
    """
    parts = [np.ones(len(volume)), safe_divide(volume, volume[inputs.measured].mean())]
    if inputs.magnitude_before is not None:
        # The baseline of a unit that takes no part is not read, so its volume stands in.
        parts.append(parts[1].copy())
        parts[2][inputs.measured] = _over_mean(np.abs(inputs.magnitude_before))
    return _fit_mixture(parts, _over_mean(np.abs(inputs.magnitude)), inputs)


def _noise(size: Floats, inputs: FitInputs) -> Floats:
    """Each unit's typical residual, whose square mixes a constant, the size and its square."""
    variant, own_size = inputs.variant, size[inputs.measured]
    slopes = safe_divide(np.bincount(variant, inputs.values), np.bincount(variant, own_size))
    squares = (inputs.values - slopes[variant] * own_size) ** 2
    least = size + SMALLEST
    return np.sqrt(_fit_mixture([np.ones(len(size)), least, least**2], _over_mean(squares), inputs))


def _fit_mixture(parts: list[Floats], target: Floats, inputs: FitInputs) -> Floats:
    """The sum of the parts with the weights that best follow `target`, scaled to a mean of 1.

    This is EM for a Poisson mean that is linear in the parts, which keeps each weight above 0.
    """
    step, mix = 1 + len(target) // UNITS_FITTED, np.ones(len(parts))
    known = np.array([part[inputs.measured][::step] for part in parts])
    for _ in range(EM_STEPS):
        ratio = safe_divide(target[::step], np.einsum("k,ku->u", mix, known))
        update = safe_divide(np.einsum("ku,u->k", known, ratio), known.sum(axis=1))
        mix = np.maximum(1e-6, mix * update)
    mixed = np.einsum("k,ku->u", mix, parts)
    return np.asarray(mixed / mixed[inputs.averaged].mean())


def _over_mean(values: Floats) -> Floats:
    return safe_divide(values, values.mean())
