"""An experiment in a market, where a unit's effects and its noise both grow with its size."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from interference_pipeline.arrays import Floats, dot, safe_divide
from interference_pipeline.inference.global_effect.exposure_model import ExposureModel
from interference_pipeline.inference.global_effect.sample import Sample
from interference_pipeline.inference.outcomes import MetricValues
from interference_pipeline.networks.features import MARKET_FEATURES, FeatureSet
from interference_pipeline.networks.market import Market

SMALLEST = 0.05
"""No unit counts as steadier than one of this size, since a small one's is hardly known."""
MAGNIFIED = 10
"""Exposure varies little, and the fit's floors are meant for features that vary by about 1."""
STEPS, UNITS_FITTED = 100, 50_000


@dataclass(frozen=True)
class MarketSetting(ExposureModel):
    graph: Market
    catalogue: ClassVar[FeatureSet] = MARKET_FEATURES

    def sample(self, values: Floats, now: MetricValues, before: MetricValues | None) -> Sample:
        """Rows are weighted against their noise. The intervals do not rest on that."""
        market, size = self.graph, self._sizes(now, before)
        contested = size * safe_divide(market.strength, market.volume)
        logarithm = np.log(size + SMALLEST)
        logarithm -= dot(size, logarithm) / size.sum()
        traits = dict(self._of_the_design)
        traits |= {name: size * traits[name] for name in ("kept in", "lopsided", "expected share")}
        traits |= {
            "size": size,
            "contested": safe_divide(contested, contested[self.averaged].mean()),
            "importance": market.importance,
            "level": size * logarithm,
        }
        traits = {name: trait.astype(np.float32) for name, trait in traits.items()}
        controls = [traits[name] for name in ("one", "size", "contested", "importance", "level")]
        controls += [traits["kept in"], 1.0 * (market.degree > 0), *self._baselines(before)]
        return self._sample(traits, controls, MAGNIFIED / self._noise(values, size))

    def _sizes(self, now: MetricValues, before: MetricValues | None) -> Floats:
        """The mix of a constant, the volume and the baseline that best follows the metric's size.

        So a metric that does not grow with volume, such as a rating, is not made to. The mean is 1.
        """
        volume, measured = self.graph.volume, self.measured.taking_part
        parts = [np.ones(len(volume)), safe_divide(volume, volume[measured].mean())]
        if before is not None:
            # The baseline of a unit that takes no part is not read, so its volume stands in.
            parts.append(parts[1].copy())
            parts[2][measured] = _relative_size(before)
        return self._mixed(parts, _relative_size(now))

    def _noise(self, values: Floats, size: Floats) -> Floats:
        """Each unit's typical residual, whose square mixes a constant, the size and its square."""
        measured = self.measured.taking_part
        variant, own = self.measured.variant[measured], size[measured]
        slopes = safe_divide(np.bincount(variant, values), np.bincount(variant, own))
        squares = (values - slopes[variant] * own) ** 2
        least = size + SMALLEST
        parts = [np.ones(len(size)), least, least**2]
        return np.sqrt(self._mixed(parts, safe_divide(squares, squares.mean())))

    def _mixed(self, parts: list[Floats], wanted: Floats) -> Floats:
        """The parts added up with the weights that best follow `wanted`, and scaled to a mean of 1.

        This is EM for a Poisson mean that is linear in the parts, which keeps each weight above 0.
        """
        step, mix = 1 + len(wanted) // UNITS_FITTED, np.ones(len(parts))
        known = np.array([part[self.measured.taking_part][::step] for part in parts])
        for _ in range(STEPS):
            off = safe_divide(wanted[::step], np.einsum("k,ku->u", mix, known))
            mix = np.maximum(
                1e-6, mix * safe_divide(np.einsum("ku,u->k", known, off), known.sum(axis=1))
            )
        mixed = np.einsum("k,ku->u", mix, parts)
        return np.asarray(mixed / mixed[self.averaged].mean())


def _relative_size(values: MetricValues) -> Floats:
    size = np.abs(values.value if values.per is None else values.per)
    return safe_divide(size, size.mean())
