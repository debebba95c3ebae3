"""Solving the normal equations for every subset of the optional features.

Model m has the optional features whose bits are set in m. It is one sweep away from its parent, the
model without its highest bit, and a sweep adds one outer product to the coefficients' covariance.
So no model's whole matrix is ever formed.
"""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools, Floats
from interference_pipeline.inference.matrices import product, sweep


@dataclass(frozen=True)
class Subsets:
    """The fitted models. The required features come first, and are in every model."""

    included: Bools
    """By feature and model: whether the model has the feature."""
    values: Floats
    """By feature and model: the coefficient."""
    evidence: Floats
    """By model: the log of its prior odds times its marginal likelihood."""
    first_covariance: Floats
    """The required features' covariance in model 0, which has no others."""
    steps: Floats
    """By feature and model: the model adds step × stepᵀ / pivot to its parent's covariance."""
    pivots: Floats

    @classmethod
    def fit(cls, normal: Floats, required: int, precision: Floats, log_odds: Floats) -> "Subsets":
        """Fit the models from the normal equations, which are bordered by the gradient.

        `precision` is that of each feature's prior, and `log_odds` are the optional features'.
        """
        size, models = len(precision), 2 ** len(log_odds)
        first = sweep(normal + np.diag([*precision, 0]), range(required))
        included, steps = np.zeros((size, models), bool), np.zeros((size, models))
        evidence, pivots = np.zeros(models), np.ones(models)
        included[:required, 0] = True
        # By column, row and model. Only the columns of the features still to come are kept.
        columns = first.T[required:, :, None]
        # Each feature doubles the list: the models so far, and then each with the feature added.
        for bit, k in enumerate(range(required, size)):
            old, new = slice(2**bit), slice(2**bit, 2 ** (bit + 1))
            column, columns = columns[0], columns[1:]
            pivots[new] = column[k]
            row = columns[:, k] / column[k]
            swept = columns - row[:, None] * column
            swept[:, k] = row
            columns = np.concatenate([columns, swept], axis=2)
            included[:, new], steps[:, new] = included[:, old], -column[:-1] * included[:, old]
            included[k, new], steps[k, new] = True, 1
            occam = np.log(precision[k] / np.maximum(precision[k], column[k])) / 2
            evidence[new] = evidence[old] + log_odds[bit] + occam
        values, evidence = columns[0, :-1] * included, evidence - columns[0, -1] / 2
        return cls(included, values, evidence, first[:required, :required], steps, pivots)

    def mean(self, weights: Floats) -> Floats:
        """The models' sum by these weights: of the coefficients' covariance, then their values."""
        # A step counts for its own model, and for all that descend from it.
        descendants, half = weights.copy(), len(weights)
        while half := half // 2:
            descendants[:half] += descendants[half : 2 * half]
        covariance = np.einsum("km,lm->kl", self.steps * (descendants / self.pivots), self.steps)
        required = len(self.first_covariance)
        covariance[:required, :required] += descendants[0] * self.first_covariance
        return np.column_stack([covariance, product(self.values, weights)])
