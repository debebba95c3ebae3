"""One outcome against the features, reduced to a few sums.

A feature's instrument is the feature less its mean over redraws, so only the draw can make it go
with the outcome (Borusyak and Hull, 2023). A moment is Σ instrument × residual.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Floats, Ints, dot, quotient
from interference_pipeline.compiled import index, kernel
from interference_pipeline.inference.estimates import Estimate
from interference_pipeline.inference.launch.exposure import Redrawn, over_stretches
from interference_pipeline.inference.launch.features import Catalogue, Traits
from interference_pipeline.inference.launch.matrices import product, swept

FEW_UNITS = 3
TINY = 1e-9
REDRAWS_PER_MOMENT = 4
"""With so many, the totals' redraws count for half of the moments' covariance."""


@dataclass(frozen=True)
class Sample:
    """The measured units, and what explains an outcome besides treatment."""

    units: Ints
    group: Ints
    """By unit of the graph: its cluster, or a few clusters together if there are very many."""
    traits: Traits
    controls: Sequence[Floats]
    redrawn: Redrawn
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

    def columns(self, units: Ints, forms: Floats) -> Floats:
        """For these units, a row for each control and then for each feature, given its form."""
        features, order = self.catalogue.features.values(), self.catalogue.forms
        rows = np.empty((len(self.controls) + len(features), len(units)), np.float32)
        rows[: len(self.controls)] = [control[units] for control in self.row_controls]
        for row, (form, trait) in zip(rows[len(self.controls) :], features, strict=True):
            np.multiply(forms[order.index(form)], self.row_traits[trait][units], row)
        return rows


@dataclass(frozen=True)
class Moments:
    catalogue: Catalogue
    products: Floats
    """Instruments by features and then the outcome, net of the controls."""
    on_controls: Floats
    """The controls' coefficients for each feature and then for the outcome."""
    scores: Floats
    """By group, instrument and draw: the moment with the residuals held fixed."""
    noise: float
    """The residuals' mean square."""

    def error(self, weights: Floats) -> Estimate:
        """The variance of a weighted sum of the moments, around 0.

        Redraws give it for residuals that treatment leaves alone. If the groups' sums are larger
        in the experiment than in redraws, treatment has changed them, and it grows by that factor.
        Its degrees of freedom count the redraws or, if fewer, the groups that it really rests on.
        """
        sums = np.einsum("gkd,k->gd", self.scores, weights)
        redraws = sums.shape[1] - 1
        # The instruments' means are estimates too, which adds one part in `redraws`.
        variance = sums[:, 1:].sum(axis=0).var(ddof=1) * (1 + 1 / redraws)
        usual = (sums[:, 1:] ** 2).mean(axis=1) * (redraws + 1) / (redraws - 1)
        growth = max(1, float(quotient((sums[:, 0] ** 2).sum(), usual.sum())))
        groups = float(quotient(usual.sum() ** 2, dot(usual, usual)))
        return Estimate(0, float(variance * growth), max(2, min(redraws, groups) - 1))

    @cached_property
    def covariance(self) -> Floats:
        """Steady enough to invert, for weighting the moments. Intervals rest on `error` instead.

        Redraws of the totals are noisy. The groups' own sums are not, but miss what groups share.
        """
        redrawn = self.scores[..., 1:]
        totals, redraws = redrawn.sum(axis=0), redrawn.shape[2]
        trust = redraws / (redraws + REDRAWS_PER_MOMENT * len(totals))
        whole = np.einsum("kd,ld->kl", totals, totals)
        within = np.einsum("gkd,gld->kl", redrawn, redrawn)
        # A feature that hardly any redraw varies must not pass for one that is measured exactly.
        floor = FEW_UNITS * self.noise * np.eye(len(totals))
        return np.asarray((trust * whole + (1 - trust) * within) / (redraws - 1) + floor)


def moments_of(sample: Sample, y: Floats) -> Moments:
    """`y` has an entry for each unit of the graph."""
    y = sample.steadied(y)
    controls, by_group = len(sample.controls), _products_by_group(sample, y)
    total = by_group.sum(axis=0)
    # A ridge worth a few units keeps features that are rare, or nearly alike, from running away.
    ridge = FEW_UNITS * (1 + np.abs(total.diagonal()) / len(sample.units))
    ridge[:controls] = TINY * len(sample.units)
    # Each group's residuals come from a fit that has not seen it, so that none hides its error.
    fitted = np.arange(controls + len(sample.catalogue.modelled))
    others = (total - by_group)[:, fitted][..., [*fitted, -1]]
    others[:, fitted, fitted] += ridge[fitted]
    coefficients = swept(others, fitted)[..., -1]
    total[fitted[:controls], fitted[:controls]] += ridge[:controls]
    net = swept(total, range(controls))[:, controls:]
    return Moments(
        sample.catalogue, net[controls:], net[:controls], *_scores(sample, y, coefficients)
    )


def residuals(sample: Sample, moments: Moments, y: Floats, coefficients: Floats) -> Floats:
    """Of the measured units, given the modelled features' coefficients."""
    explained = product(moments.on_controls[:, : len(coefficients)], coefficients)
    rest, seen, catalogue = y.copy(), sample.redrawn.seen, sample.catalogue
    for control, weight in zip(
        sample.controls, moments.on_controls[:, -1] - explained, strict=True
    ):
        rest -= weight * control
    for (form, trait), weight in zip(catalogue.modelled.values(), coefficients, strict=True):
        rest -= weight * (seen[catalogue.forms.index(form)] * sample.traits[trait])
    return rest[sample.units]


def _products_by_group(sample: Sample, y: Floats) -> Floats:
    """By group: controls and instruments, by controls, features and the outcome."""
    size, redrawn = len(sample.controls) + len(sample.catalogue.features), sample.redrawn

    def add_up(pieces: list[Ints]) -> Floats:
        totals = np.zeros((sample.groups, size, size + 1))
        for units in pieces:
            seen = redrawn.seen[:, units]
            left = sample.columns(units, seen - redrawn.expected[:, units]).T.copy()
            right = np.vstack([sample.columns(units, seen), y[units]], dtype=np.float32).T.copy()
            _add_products(sample.group[units], left, right, np.arange(size), totals)
        return totals

    return np.asarray(np.sum(over_stretches(add_up, sample.units, redrawn.exposures.draws), axis=0))


def _scores(sample: Sample, y: Floats, coefficients: Floats) -> tuple[Floats, float]:
    redrawn, features = sample.redrawn, list(sample.catalogue.features.values())
    squares = np.zeros(len(y))

    def add_up(pieces: list[Ints]) -> Floats:
        totals = np.zeros((sample.groups, len(features), redrawn.exposures.draws))
        for units in pieces:
            group, exposure = sample.group[units], redrawn.exposures.of(units)
            columns = sample.columns(units, redrawn.seen[:, units])[: coefficients.shape[1]]
            residual = y[units] - np.einsum("ku,uk->u", columns, coefficients[group])
            squares[units] = residual**2
            for at, form in enumerate(sample.catalogue.forms):
                rows = [k for k, feature in enumerate(features) if feature.form is form]
                left = np.column_stack(
                    [sample.row_traits[features[k].trait][units] * residual for k in rows]
                )
                right = form(exposure) - redrawn.expected[at, units, None]
                _add_products(group, left.astype(np.float32), right, np.array(rows), totals)
        return totals

    scores = np.sum(over_stretches(add_up, sample.units, redrawn.exposures.draws), axis=0)
    return scores, float(squares.sum() / len(sample.units))


@kernel
def _add_products(group: Ints, left: Floats, right: Floats, rows: Ints, totals: Floats) -> None:
    """totals[group, rows] += the outer product of each unit's `left` and `right`."""
    for unit in range(len(group)):
        for at in range(len(rows)):
            factor, target = np.float64(left[unit, at]), totals[index(group[unit]), index(rows[at])]
            if factor != 0:
                for column in range(right.shape[1]):
                    target[column] += factor * right[unit, column]
