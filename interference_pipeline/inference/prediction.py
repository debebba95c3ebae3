"""Several covariates, folded into one cross-fitted prediction of the outcome (as in CUPAC).

The clusters are dealt into folds, and each fold is predicted by a ridge regression on the others.
So no outcome of a unit, or of its cluster, enters the unit's prediction. The estimators then adjust
for the prediction as they do for a baseline, and stay valid however poor it is.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats, Ints, dot, group_means, safe_divide
from interference_pipeline.compiled import thread_map
from interference_pipeline.inference.matrices import sweep

FOLDS = 10
UNITS_FITTED = 40_000
"""The regression is fitted on at most so many evenly spaced units."""
RIDGE_UNITS = 30
"""Each coefficient is shrunk as if so many more units had shown it to be 0."""
MAX_AMOUNTS = 7
"""So many of the first amounts are also multiplied in pairs; see `_is_amount`."""
MAX_CATEGORIES = 40
"""A covariate's commonest categories get a coefficient each, and the rarer ones share one."""
BIN_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9)
"""The quantiles at which an attribute is cut into bins, so that its effect may bend."""
ROWS_AT_ONCE = 32_768


class Predictors(NamedTuple):
    """What is known of each unit before the experiment."""

    history: Sequence[Floats] = ()
    """Earlier values of metrics, with the most telling first."""
    attributes: Sequence[Array] = ()
    """Floats, with NaN for a gap; or integers, which number a categorical attribute's values."""


class Groups(NamedTuple):
    """Each unit's place in the design."""

    cluster: Ints
    stratum: Ints
    cell: Ints


class _Terms:
    """The regression's terms, which are chosen on the `fitted` units.

    They are each number, the geometric means of pairs of amounts, and each attribute's categories
    or bins. A geometric mean is large only if both amounts are, which tells a steady unit from a
    burst.
    """

    def __init__(self, predictors: Predictors, fitted: slice) -> None:
        numeric = [a for a in predictors.attributes if a.dtype.kind == "f"]
        columns = [*predictors.history, *(_without_gaps(a, fitted) for a in numeric)]
        self.columns = [column for column in columns if np.ptp(column[fitted]) > 0]
        self.amounts = [c for c in self.columns if _is_amount(c[fitted])][:MAX_AMOUNTS]
        self.categories = thread_map(partial(_categories, fitted=fitted), predictors.attributes)

    def numbers(self, units: slice) -> list[Floats]:
        roots = [np.sqrt(np.maximum(0, amount[units])) for amount in self.amounts]
        return [*(c[units] for c in self.columns), *(a * b for a, b in combinations(roots, 2))]

    def weights(self, units: slice) -> Floats | float:
        """The inverse of a variance that grows with a unit's amounts.

        They keep a few very active units from deciding the coefficients.
        """
        amounts = [np.maximum(0, amount[units]) for amount in self.amounts]
        if not amounts:
            return 1
        weights = 1 / (1 + np.mean([amount / amount.mean() for amount in amounts], axis=0)) ** 2
        return np.asarray(weights / weights.mean())


def cross_fit(predictors: Predictors, targets: Sequence[Floats], groups: Groups) -> list[Floats]:
    """For each target, every unit's predicted distance from the mean, fitted without its fold."""
    fitted = slice(0, None, 1 + (len(groups.cell) - 1) // UNITS_FITTED)
    terms, fold = _Terms(predictors, fitted), (groups.cluster % FOLDS).astype(np.intp)
    weights = np.ones(len(fold[fitted])) * terms.weights(fitted)
    numbers = np.array(terms.numbers(fitted)).reshape(-1, len(weights))
    means, scales = numbers.mean(axis=1), safe_divide(1.0, numbers.std(axis=1))
    numbers = (numbers - means[:, None]) * scales[:, None]
    indicators = [np.arange(c.max() + 1)[:, None] == c[fitted] for c in terms.categories]
    # The cells are regressors too, so that no effect of treatment is put down to a covariate.
    cells = np.arange(1, 4)[:, None] == groups.cell[fitted]
    rows = np.vstack([numbers, *indicators, cells, *(target[fitted] for target in targets)])
    size = len(rows) - len(targets)
    ridge = np.full(size, float(RIDGE_UNITS))
    ridge[: len(numbers)] *= (numbers * numbers * weights).mean(axis=1) + 1e-9
    ridge[-len(cells) :] = 1e-6
    products = _products_without_fold(rows, weights, fold[fitted], groups.stratum[fitted])
    products[:, range(size), range(size)] += ridge
    solutions = sweep(products, range(size))[:, :size, size:]
    shares = [indicator.mean(axis=1) for indicator in indicators]

    def predict(coefficients: Floats, units: slice) -> Floats:
        """`coefficients` are by term and fold."""
        own_fold, start = fold[units], len(numbers)
        total = np.zeros(len(own_fold))
        for at, values in enumerate(terms.numbers(units)):
            total += (coefficients[at] * scales[at])[own_fold] * (values - means[at])
        for category, share in zip(terms.categories, shares, strict=True):
            effects = coefficients[start : (start := start + len(share))]
            total += (effects - np.einsum("c,cf->f", share, effects))[category[units], own_fold]
        return total

    pieces = [slice(at, at + ROWS_AT_ONCE) for at in range(0, len(fold), ROWS_AT_ONCE)]
    return [np.concatenate(thread_map(partial(predict, c), pieces)) for c in solutions.T]


def variance_explained(y: Floats, x: Floats, groups: Groups) -> float:
    """The share of y's variance within cells and strata that a slope on x removes.

    It takes the slope's sign, since a prediction that runs against the outcome is worthless.
    """
    group = 4 * groups.stratum.astype(np.intp) + groups.cell
    y, x = (values - group_means(group, values)[group] for values in (y, x))
    return float(safe_divide(dot(x, y) * abs(dot(x, y)), dot(x, x) * dot(y, y)))


def _products_without_fold(rows: Floats, weights: Floats, fold: Ints, stratum: Ints) -> Floats:
    """By fold: the other folds' weighted cross-products of the rows, around their strata's means.

    The estimators compare units within strata, so what a stratum shares is of no use to them.
    """
    stratum = np.unique(stratum, return_inverse=True)[1]
    rows = np.vstack([rows - rows.mean(axis=1, keepdims=True), np.ones(len(weights))])

    def sums_of(own: int) -> tuple[Floats, Floats]:
        inside = fold == own
        values, own_stratum = rows.compress(inside, axis=1), stratum[inside]
        weighted = values * weights[inside]
        by_stratum = [np.bincount(own_stratum, row, stratum.max() + 1) for row in weighted]
        return np.einsum("ku,lu->kl", weighted[:-1], values[:-1]), np.array(by_stratum)

    by_fold, result = thread_map(sums_of, range(FOLDS)), []
    for own in range(FOLDS):
        others = by_fold[:own] + by_fold[own + 1 :]
        products, sums = (np.sum(part, axis=0) for part in zip(*others, strict=True))
        result.append(
            products - np.einsum("ks,ls->kl", sums[:-1], safe_divide(sums[:-1], sums[-1]))
        )
    return np.array(result)


def _is_amount(values: Floats) -> bool:
    """Whether the values are like counts or spending: seldom below 0, and not just yes or no."""
    is_binary = ((values == values.min()) | (values == values.max())).all()
    return bool((values < 0).mean() < 0.05 and values.max() > 0 and not is_binary)


def _known(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def _without_gaps(values: Floats, fitted: slice) -> Floats:
    """The values with the median in each gap. The gaps' own bin allows for what they mean."""
    known = _known(values[fitted])
    return np.where(np.isnan(values), np.median(known) if len(known) else 0, values)


def _bins(values: Floats, fitted: slice) -> Ints:
    """Each value's bin. Gaps get their own. So does each value if they are few, as codes are."""
    known = _known(values[fitted])
    if len(edges := np.unique(known)) > MAX_CATEGORIES:
        edges = np.unique(np.quantile(known, BIN_EDGES))
    return np.where(np.isnan(values), len(edges) + 1, np.searchsorted(edges, values))


def _categories(attribute: Array, fitted: slice) -> Ints:
    """The categories or bins, numbered by falling frequency, with all the rare ones as the last."""
    codes = _bins(attribute, fitted) if attribute.dtype.kind == "f" else attribute
    rank = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
    return np.minimum(rank, MAX_CATEGORIES).astype(np.uint8)[codes]
