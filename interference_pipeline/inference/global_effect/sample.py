"""The rows of the regression on exposure, and the two passes that sum them by group.

The features' values under all redraws would take most of the memory, so each pass computes them
anew, for one piece of the units at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, order_by_group
from interference_pipeline.compiled import kernel, uint
from interference_pipeline.inference.global_effect.exposure import ExposureDraws, map_chunks
from interference_pipeline.networks.creators import Creators
from interference_pipeline.networks.features import Covariates, FeatureSet


@dataclass(frozen=True)
class Sample:
    """The measured units, and what explains their outcome besides treatment."""

    units: Ints
    group: Ints
    """By unit of the network: its cluster, or a few clusters together if there are very many."""
    redrawn: ExposureDraws
    features: FeatureSet
    covariates: Covariates
    controls: Sequence[Floats]
    wls_weights: Floats | None = None
    """What each unit's row is multiplied by in the fit, if some are noisier than others."""
    held_out_share: float = 1
    """See `Regressors`."""
    creators: Sequence[Creators] = ()
    other_variants: int = 0
    """So many of the first controls are the neighbours' shares of the variants not compared."""

    def weighted(self, values: Floats) -> Floats:
        return values if self.wls_weights is None else values * self.wls_weights

    @cached_property
    def row_covariates(self) -> Covariates:
        """The covariates times the weights; the lead arm's moment takes unweighted residuals."""
        if self.wls_weights is None:
            return self.covariates
        products = {name: self.weighted(covariate) for name, covariate in self.covariates.items()}
        return products | {"lead arm": self.covariates["lead arm"] / self.wls_weights}

    @cached_property
    def row_controls(self) -> list[Floats]:
        """The weighted controls, and then the creators' audiences."""
        audiences = (audience for creators in self.creators for audience in creators.audiences)
        return [self.weighted(control) for control in (*self.controls, *audiences)]

    @cached_property
    def other_variants_means(self) -> Floats:
        """The means of the controls that stand for the other variants."""
        shares = self.controls[: self.other_variants]
        return np.array([share[self.units].mean(dtype=float) for share in shares])

    @cached_property
    def groups(self) -> int:
        return int(self.group[self.units].max()) + 1

    def modelled(self, exposures: ExposureDraws, units: Ints) -> Floats:
        """By modelled feature and unit: its value under the first of the assignments."""
        exposure, features = exposures.first(units), self.features.modelled.values()
        covariates = {name: covariate[units] for name, covariate in self.covariates.items()}
        return np.array([f.of(exposure) * covariates[f.covariate] for f in features], np.float32)


def standardized(units: int, measured: Bools | Ints, values: Floats) -> Floats:
    """The `measured` units' values as z-scores, among so many units. The others get the mean, 0."""
    z_scores = np.zeros(units)
    if np.ptp(values):
        z_scores[measured] = (values - values.mean()) / values.std()
    return z_scores


class _Piece:
    """Some units, in the order of their groups. Arrays are by feature, or by form, and by unit."""

    def __init__(self, sample: Sample, y: Floats, units: Ints) -> None:
        units = units[order_by_group(sample.group[units], sample.groups - 1)]
        forms, features = sample.features.forms, sample.features.all.values()
        exposure = sample.redrawn.of(units)
        self.group, self.y = sample.group[units], y[units].astype(np.float32)
        self.controls = np.array([control[units] for control in sample.row_controls], np.float32)
        covariates = {name: covariate[units] for name, covariate in sample.row_covariates.items()}
        self.covariates = np.array([covariates[f.covariate] for f in features], np.float32)
        self.form = np.array([forms.index(feature.bare) for feature in features])
        self.instruments = np.empty((len(forms), *exposure.variant.shape), np.float32)
        """Each form less its mean over the redraws, by draw too."""
        as_run = np.empty((len(forms), len(units)), np.float32)
        for values, row, form in zip(self.instruments, as_run, forms, strict=True):
            values[:] = form.of(exposure)
            _centre(values, row)
        self.columns = np.vstack([self.controls, as_run[self.form] * self.covariates, self.y])
        """The controls, the features and the outcome."""


def products_by_group(sample: Sample, y: Floats) -> Floats:
    """By group, the cross-products of [controls, instruments] and [controls, features, outcome]."""
    size = len(sample.row_controls) + len(sample.features.all)

    def add_up(pieces: list[Ints]) -> Floats:
        totals = np.zeros((sample.groups, size, size + 1))
        for units in pieces:
            piece = _Piece(sample, y, units)
            instruments = piece.instruments[:, :, 0].copy()[piece.form] * piece.covariates
            left, right = np.vstack([piece.controls, instruments]), piece.columns.T.copy()[None]
            _add_products(piece.group, left, right, np.zeros(size, np.int64), totals)
        return totals

    return np.asarray(np.sum(map_chunks(add_up, sample.units, sample.redrawn.draws), axis=0))


def scores_by_group(sample: Sample, y: Floats, coefficients: Floats) -> tuple[Floats, float]:
    """Σ instrument × residual by group, instrument and draw; and the residuals' mean square.

    Each group has its own `coefficients`, for the controls and the modelled features.
    """
    draws = sample.redrawn.draws

    def add_up(pieces: list[Ints]) -> tuple[Floats, float]:
        totals, squares = np.zeros((sample.groups, len(sample.features.all), draws)), 0.0
        for units in pieces:
            piece = _Piece(sample, y, units)
            regressors = piece.columns[: coefficients.shape[1]]
            residuals = piece.y - np.einsum("ku,uk->u", regressors, coefficients[piece.group])
            left = piece.covariates * residuals.astype(np.float32)
            _add_products(piece.group, left, piece.instruments, piece.form, totals)
            squares += dot(residuals, residuals)
        return totals, squares

    scores, squares = zip(*map_chunks(add_up, sample.units, draws), strict=True)
    return np.sum(scores, axis=0), sum(squares) / len(sample.units)


@kernel
def _add_products(group: Ints, left: Floats, right: Floats, rows: Ints, totals: Floats) -> None:
    """totals[group, k] += left[k, unit] × right[rows[k], unit], for units in the order of groups.

    Four units of a group go at once, since it is the loading and storing of totals that takes time.
    """
    width, unit = uint(right.shape[2]), 0
    flat, values = totals.ravel(), right.ravel()
    while unit < len(group):
        more = 0
        while more < 3 and unit + more + 1 < len(group) and group[unit + more + 1] == group[unit]:
            more += 1
        u1, u2, u3 = unit + min(1, more), unit + min(2, more), unit + more
        for k in range(len(left)):
            f0, f1 = left[k, uint(unit)], left[k, uint(u1)] * np.float32(more > 0)
            f2 = left[k, uint(u2)] * np.float32(more > 1)
            f3 = left[k, uint(u3)] * np.float32(more > 2)
            row, into = rows[k] * len(group), uint(group[unit] * len(left) + k) * width
            a0, a1 = uint(row + unit) * width, uint(row + u1) * width
            a2, a3 = uint(row + u2) * width, uint(row + u3) * width
            for at in range(width):
                pair = f0 * values[a0 + at] + f1 * values[a1 + at]
                flat[into + at] += pair + (f2 * values[a2 + at] + f3 * values[a3 + at])
        unit += more + 1


@kernel
def _centre(values: Floats, as_run: Floats) -> None:
    """Subtract each row's mean over the redraws, and record draw 0's original value in `as_run`."""
    draws = values.shape[1]
    for row in range(len(values)):
        even = odd = np.float32(0)
        for draw in range(uint(1), uint(draws - 1), uint(2)):
            odd, even = odd + values[row, draw], even + values[row, draw + uint(1)]
        last = values[row, draws - 1] * np.float32(draws % 2 == 0)
        mean, as_run[row] = (odd + even + last) / np.float32(draws - 1), values[row, 0]
        for draw in range(uint(draws)):
            values[row, draw] -= mean
