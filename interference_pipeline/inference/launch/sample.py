"""The measured units, and the two passes that add them up by group, a piece at a time.

A feature's values under the redraws would take most of the memory, so each pass makes them anew.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Floats, Ints, dot
from interference_pipeline.compiled import kernel, uint
from interference_pipeline.inference.launch.exposure import Exposures, over_stretches
from interference_pipeline.inference.launch.features import Catalogue, Traits


@dataclass(frozen=True)
class Sample:
    """The measured units, and what explains an outcome besides treatment."""

    units: Ints
    group: Ints
    """By unit of the graph: its cluster, or a few clusters together if there are very many."""
    traits: Traits
    controls: Sequence[Floats]
    redrawn: Exposures
    catalogue: Catalogue
    steadying: Floats | None = None
    """What each unit's row is multiplied by in the fit, if some are noisier than others."""

    def steadied(self, values: Floats) -> Floats:
        return values if self.steadying is None else values * self.steadying

    @cached_property
    def row_traits(self) -> Traits:
        """Steadied, but for the lead arm's: its moment is that of the plain residuals."""
        if self.steadying is None:
            return self.traits
        steadied = {name: self.steadied(trait) for name, trait in self.traits.items()}
        return steadied | {"lead arm": self.traits["lead arm"] / self.steadying}

    @cached_property
    def row_controls(self) -> list[Floats]:
        return [self.steadied(control) for control in self.controls]

    @cached_property
    def groups(self) -> int:
        return int(self.group[self.units].max()) + 1

    def modelled(self, exposures: Exposures, units: Ints) -> Floats:
        """By modelled feature and unit: its value under the first of the assignments."""
        seen, features = exposures.first(units), self.catalogue.modelled.values()
        traits = {name: trait[units] for name, trait in self.traits.items()}
        return np.array([form(seen) * traits[trait] for form, trait in features], np.float32)


class _Piece:
    """Some units, in the order of their groups. Arrays are by feature, or by form, and by unit."""

    def __init__(self, sample: Sample, y: Floats, units: Ints) -> None:
        units = units[np.argsort(sample.group[units], kind="stable")]
        forms, features = sample.catalogue.forms, sample.catalogue.features.values()
        exposure = sample.redrawn.of(units)
        self.group, self.y = sample.group[units], y[units].astype(np.float32)
        self.controls = np.array([control[units] for control in sample.row_controls], np.float32)
        traits = {name: trait[units] for name, trait in sample.row_traits.items()}
        self.traits = np.array([traits[feature.trait] for feature in features], np.float32)
        self.form = np.array([forms.index(feature.form) for feature in features])
        self.instruments = np.empty((len(forms), *exposure.own.shape), np.float32)
        """Each form less its mean over the redraws, by draw too."""
        seen = np.empty((len(forms), len(units)), np.float32)
        for values, own, form in zip(self.instruments, seen, forms, strict=True):
            values[:] = form(exposure)
            _centre(values, own)
        self.columns = np.vstack([self.controls, seen[self.form] * self.traits, self.y])
        """The controls, the features and the outcome."""


def products_by_group(sample: Sample, y: Floats) -> Floats:
    """By group: controls and instruments, by controls, features and the outcome."""
    size = len(sample.controls) + len(sample.catalogue.features)

    def add_up(pieces: list[Ints]) -> Floats:
        totals = np.zeros((sample.groups, size, size + 1))
        for units in pieces:
            piece = _Piece(sample, y, units)
            instruments = piece.instruments[:, :, 0].copy()[piece.form] * piece.traits
            left, right = np.vstack([piece.controls, instruments]), piece.columns.T.copy()[None]
            _add_products(piece.group, left, right, np.zeros(size, np.int64), totals)
        return totals

    return np.asarray(np.sum(over_stretches(add_up, sample.units, sample.redrawn.draws), axis=0))


def scores_by_group(sample: Sample, y: Floats, coefficients: Floats) -> tuple[Floats, float]:
    """By group, instrument and draw: Σ instrument × residual. And the residuals' mean square.

    Each group has its own `coefficients`, of the first columns.
    """
    draws = sample.redrawn.draws

    def add_up(pieces: list[Ints]) -> tuple[Floats, float]:
        totals, squares = np.zeros((sample.groups, len(sample.catalogue.features), draws)), 0.0
        for units in pieces:
            piece = _Piece(sample, y, units)
            fitted = piece.columns[: coefficients.shape[1]]
            residuals = piece.y - np.einsum("ku,uk->u", fitted, coefficients[piece.group])
            left = piece.traits * residuals.astype(np.float32)
            _add_products(piece.group, left, piece.instruments, piece.form, totals)
            squares += dot(residuals, residuals)
        return totals, squares

    scores, squares = zip(*over_stretches(add_up, sample.units, draws), strict=True)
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
def _centre(values: Floats, seen: Floats) -> None:
    """Take each row's mean over the redraws out of it, and keep what draw 0 was."""
    draws = values.shape[1]
    for row in range(len(values)):
        even = odd = np.float32(0)
        for draw in range(uint(1), uint(draws - 1), uint(2)):
            odd, even = odd + values[row, draw], even + values[row, draw + uint(1)]
        last = values[row, draws - 1] * np.float32(draws % 2 == 0)
        mean, seen[row] = (odd + even + last) / np.float32(draws - 1), values[row, 0]
        for draw in range(uint(draws)):
            values[row, draw] -= mean
