"""What the fit shows of the spillover's shape, and the reasons to doubt it."""

from collections.abc import Callable

import numpy as np

from interference_pipeline.arrays import Bools, Floats, dot
from interference_pipeline.design.cells import CONTROL, TREATMENT, VARIANTS
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.global_effect.effect import FittedMetric
from interference_pipeline.inference.global_effect.exposure_model import Counterfactuals
from interference_pipeline.inference.global_effect.matrices import product, quadratic
from interference_pipeline.inference.global_effect.model_averaging import (
    ModelAverage,
    ridge_inverse,
)
from interference_pipeline.inference.global_effect.moments import residuals
from interference_pipeline.inference.result import Doubt, Shape, ShapePoint
from interference_pipeline.networks.features import NetworkExposure, Pattern

CLEAR = 0.01
"""The p-value under which a pattern, or a misfit, is named."""
HINT = 1.28
"""A two-step spillover of so many standard errors (one-sided 10%) is heeded: it is costly to miss.
"""
CURVE = np.linspace(0, 1, 21)
BANDS = np.array([1e-6, 0.2001, 0.4001, 0.5999, 0.7999, 1 - 1e-6])
MIN_BAND_UNITS = 10
NEARLY_ALL, MIN_SURROUNDED, MIN_UNTOUCHED = 0.7999, 20, 5


def shape_of(
    fitted: FittedMetric, alpha: float, has_few_events: bool, launched_to: Bools | None
) -> Shape:
    """Describe the fit. `launched_to` are the units that a launch would treat, if not all."""
    fit, counterfactuals = fitted.outcome.fit, fitted.counterfactuals
    spillover = fit.estimate(_spillover(counterfactuals))
    seen = counterfactuals.sample.redrawn.first(counterfactuals.sample.units)
    doubts: dict[Doubt, bool] = {
        "fit_fails": _fit_fails(fit),
        "reaches_further": "two steps" in fit.features.spillover
        and _reaches_further(fit, spillover),
        "ends_unseen": _ends_unseen(counterfactuals, seen, launched_to),
        "few_events": has_few_events,
    }

    def curve(variant: int) -> list[float]:
        return [fitted.mean_in(counterfactuals.uniform(variant, at)).value for at in CURVE]

    patterns = _patterns(fit, counterfactuals, spillover)
    if not patterns and _is_clear(spillover) and not doubts["fit_fails"]:
        patterns = ["straight"]
    return Shape(
        patterns=patterns,
        doubts=[doubt for doubt, found in doubts.items() if found],
        points=_points(fitted, seen, alpha),
        control_curve=curve(CONTROL),
        treatment_curve=curve(TREATMENT),
    )


def _spillover(
    counterfactuals: Counterfactuals, up_to: float = 1, among: Bools | None = None
) -> Floats:
    """The contrast for treating this share of a unit's neighbours, averaged over its own
    variant.
    """
    ends = [
        counterfactuals.uniform(z, up_to, among) - counterfactuals.uniform(z, 0, among)
        for z in (0, 1)
    ]
    return np.asarray(np.mean(ends, axis=0))


def _is_clear(estimate: Estimate, level: float = CLEAR) -> bool:
    return estimate.variance > 0 and estimate.p_value < level


def _patterns(
    fit: ModelAverage, counterfactuals: Counterfactuals, spillover: Estimate
) -> list[Pattern]:
    by_variant = _by_variant(fit, counterfactuals)
    if not _is_clear(spillover):
        return by_variant
    whole, sign = _spillover(counterfactuals), np.sign(spillover.value)

    def departs(contrast: Floats, by: float) -> int:
        """+1 or −1 if it is clearly at least this share of the spillover, with it or against."""
        found = fit.estimate(contrast)
        large = abs(found.value) >= by * abs(spillover.value)
        return int(sign * np.sign(found.value)) if large and _is_clear(found) else 0

    bend = departs(_spillover(counterfactuals, 0.5) - whole / 2, 0.1)

    def grows_with_degree() -> bool:
        connected, units = counterfactuals.degrees > 0, counterfactuals.units
        many = np.cumsum(units * connected) - units >= (units * connected).sum() / 2
        high, low = (_spillover(counterfactuals, among=half) for half in (many, connected & ~many))
        return bool(many.any()) and departs(high - low, 0.4) > 0

    tests: dict[Pattern, Callable[[], bool]] = {
        "grows_with_friends": grows_with_degree,
        "saturates": lambda: bend > 0,
        "tips": lambda: bend < 0,
        "grows_with_baseline": lambda: departs(_part(fit, 1, "share by baseline"), 0.15) > 0,
        "from_popular_friends": lambda: departs(_part(fit, whole, "popular friends"), 0.4) > 0,
    }
    return [*by_variant, *(pattern for pattern in fit.features.patterns if tests[pattern]())]


def _by_variant(fit: ModelAverage, counterfactuals: Counterfactuals) -> list[Pattern]:
    """The pattern, if any, in which spillover differs between treated and untreated units."""
    contrasts = [
        counterfactuals.uniform(z, 1) - counterfactuals.uniform(z, 0) for z in (CONTROL, TREATMENT)
    ]
    if not _is_clear(fit.estimate(contrasts[TREATMENT] - contrasts[CONTROL])):
        return []
    untreated, treated = map(fit.estimate, contrasts)
    if not _is_clear(untreated) and abs(untreated.value) < abs(treated.value) / 3:
        return ["treated_pairs"]
    if not _is_clear(treated) and abs(treated.value) < abs(untreated.value) / 3:
        return ["untreated_only"]
    return ["differs_by_variant"]


def _part(fit: ModelAverage, contrast: Floats | float, feature: str) -> Floats:
    """The contrast with every feature but this one set to 0."""
    return np.where([name == feature for name in fit.features.modelled], contrast, 0.0)


def _reaches_further(fit: ModelAverage, spillover: Estimate) -> bool:
    """A second step that is clear by itself, or a hint of one that adds to a clear first step."""
    further = fit.given("two steps").estimate(_part(fit, 1, "two steps"))
    hinted = further.value * np.sign(spillover.value) > HINT * further.std_error
    return _is_clear(further, CLEAR / 2) or bool(hinted and _is_clear(spillover, 0.05))


def _fit_fails(fit: ModelAverage) -> bool:
    """Whether some probe's moment is clearly not what the fit predicts from the other moments."""
    moments = fit.likelihood.moments
    covariance, size, probes = moments.covariance, len(fit.coefficients), fit.features.probes
    weighting = ridge_inverse(covariance[:size, :size])
    for probe in map(fit.features.index, probes):
        weights = np.eye(len(covariance))[probe]
        weights[:size] = -product(weighting, covariance[:size, probe])
        # On this graph the probe may be one of the modelled features by another name.
        if quadratic(covariance, weights) > 1e-3 * covariance[probe, probe]:
            row = product(moments.products.T, weights)
            predicted, error = fit.estimate(row[:size]), moments.error(weights)
            gap = Estimate(row[-1] - predicted.value, error.variance + predicted.variance, error.df)
            if _is_clear(gap, CLEAR / len(probes)):
                return True
    return False


def _ends_unseen(
    counterfactuals: Counterfactuals, seen: NetworkExposure, launched_to: Bools | None
) -> bool:
    """Whether too few units came close to having nobody, or everyone, treated around them."""
    network, units = counterfactuals.model.network, counterfactuals.sample.units
    # Units of little importance are the likeliest to have all their neighbours on one side.
    counts = np.minimum(1, network.by_importance(np.ones(network.units)))[units]
    untouched = counts[seen.connected & (seen.share == 0)].sum()
    at_launch = (
        seen.connected if launched_to is None else network.neighbour_mean(launched_to)[units]
    )
    near = (at_launch > 0) & (seen.share >= NEARLY_ALL * at_launch)
    surrounded = counts[near & (seen.own == TREATMENT)].sum()
    return bool(untouched < MIN_UNTOUCHED or surrounded < MIN_SURROUNDED)


def _points(fitted: FittedMetric, seen: NetworkExposure, alpha: float) -> list[ShapePoint]:
    """The plotted means: the curve at each band's mean share, plus the band's mean residual.

    Plain means would mislead, since units with none or all of their neighbours treated have few
    neighbours.
    """
    counterfactuals, outcome = fitted.counterfactuals, fitted.outcome
    sample, moments = counterfactuals.sample, outcome.fit.likelihood.moments
    residual = outcome.scale * residuals(sample, moments, outcome.y, outcome.fit.coefficients)
    bands, connected = len(BANDS) + 1, seen.connected
    band = bands * seen.own.astype(int) + np.searchsorted(BANDS, seen.share)
    cell = (band * sample.groups + sample.group[sample.units])[connected]
    # Where units differ in size, each residual is set against the unit's own.
    size = sample.covariates.get("size", sample.covariates["one"])[sample.units][connected]
    units, sizes, shares, sums = (
        np.bincount(cell, values, 2 * bands * sample.groups).reshape(2 * bands, -1)
        for values in (None, size, size * seen.share[connected], residual[connected])
    )
    points = []
    for at, (n, total) in enumerate(zip(sizes, sums, strict=True)):
        if units[at].sum() >= MIN_BAND_UNITS and (groups := int(np.count_nonzero(n))) > 2:
            mean_share, gap = shares[at].sum() / n.sum(), total.sum() / n.sum()
            pulls = (total - n * gap) / n.sum()
            margin = Estimate(0, dot(pulls, pulls) * groups / (groups - 1), groups - 1).margin(
                alpha
            )
            mean = fitted.mean_in(counterfactuals.uniform(at // bands, mean_share)).value + gap
            points.append(
                ShapePoint(
                    variant=VARIANTS[at // bands],
                    share=mean_share,
                    units=units[at].sum(),
                    mean=mean,
                    low=mean - margin,
                    high=mean + margin,
                )
            )
    return points
