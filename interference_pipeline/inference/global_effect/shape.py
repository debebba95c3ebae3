"""What the fit shows of the spillover's shape, and the reasons to doubt it."""

import numpy as np

from interference_pipeline.arrays import Bools, Floats, dot
from interference_pipeline.design.cells import CONTROL, TREATMENT, VARIANTS
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.global_effect.counterfactuals import Counterfactuals
from interference_pipeline.inference.global_effect.effect import FittedMetric
from interference_pipeline.inference.global_effect.matrices import product, quadratic
from interference_pipeline.inference.global_effect.model_averaging import (
    ModelAverage,
    ridge_inverse,
)
from interference_pipeline.inference.global_effect.moments import residuals
from interference_pipeline.inference.result import Doubt, Pattern, Shape, ShapePoint
from interference_pipeline.networks.features import GRAPH_FEATURES, NetworkExposure

CLEAR = 0.01
"""The p-value under which a pattern, or a misfit, is named."""
HINT = 1.28
"""Standard errors, for a one-sided 10%. Reach is hard to see and costly to miss."""
CURVE = np.linspace(0, 1, 21)
BANDS = np.array([1e-6, 0.2001, 0.4001, 0.5999, 0.7999, 1 - 1e-6])
FEWEST_IN_A_BAND = 10
BENDS: dict[int, list[Pattern]] = {1: ["saturates"], 0: [], -1: ["tips"]}
NEARLY_ALL, FEWEST_SURROUNDED, FEWEST_UNTOUCHED = 0.7999, 20, 5


def shape_of(
    fitted: FittedMetric, alpha: float, has_few_events: bool, launched_to: Bools | None
) -> Shape:
    """`launched_to` are the units that a launch would treat, if not all."""
    fit, worlds = fitted.outcome.fit, fitted.worlds
    spillover = fit.estimate(_spillover(worlds))
    seen = worlds.sample.redrawn.first(worlds.sample.units)
    doubts: dict[Doubt, bool] = {
        "fit_fails": _fit_fails(fit),
        "reaches_further": fit.catalogue is GRAPH_FEATURES and _reaches_further(fit, spillover),
        "ends_unseen": _ends_unseen(worlds, seen, launched_to),
        "few_events": has_few_events,
    }

    def curve(variant: int) -> list[float]:
        return [fitted.mean_in(worlds.uniform(variant, at)).value for at in CURVE]

    patterns = _patterns(fit, worlds, spillover)
    if not patterns and _is_clear(spillover) and not doubts["fit_fails"]:
        patterns = ["straight"]
    return Shape(
        patterns=patterns,
        doubts=[doubt for doubt, found in doubts.items() if found],
        points=_points(fitted, seen, alpha),
        control_curve=curve(CONTROL),
        treatment_curve=curve(TREATMENT),
    )


def _spillover(worlds: Counterfactuals, up_to: float = 1, among: Bools | None = None) -> Floats:
    """Of treating this share of a unit's neighbours: the mean over its own two variants."""
    ends = [worlds.uniform(z, up_to, among) - worlds.uniform(z, 0, among) for z in (0, 1)]
    return np.asarray(np.mean(ends, axis=0))


def _is_clear(estimate: Estimate, level: float = CLEAR) -> bool:
    return estimate.variance > 0 and estimate.p_value < level


def _patterns(fit: ModelAverage, worlds: Counterfactuals, spillover: Estimate) -> list[Pattern]:
    by_variant = _by_variant(fit, worlds)
    if not _is_clear(spillover):
        return by_variant
    whole, sign = _spillover(worlds), np.sign(spillover.value)

    def departs(contrast: Floats, by: float) -> int:
        """+1 or −1 if it is clearly at least this share of the spillover, with it or against."""
        found = fit.estimate(contrast)
        large = abs(found.value) >= by * abs(spillover.value)
        return int(sign * np.sign(found.value)) if large and _is_clear(found) else 0

    bend = departs(_spillover(worlds, 0.5) - whole / 2, 0.1)
    if fit.catalogue is not GRAPH_FEATURES:
        return [*by_variant, *BENDS[bend]]
    connected = worlds.degrees > 0
    below = np.cumsum(worlds.units * connected) - worlds.units
    many = below >= (worlds.units * connected).sum() / 2
    by_degree = _spillover(worlds, among=many) - _spillover(worlds, among=connected & ~many)
    found: dict[Pattern, bool] = {
        "grows_with_friends": bool(many.any()) and departs(by_degree, 0.4) > 0,
        "saturates": bend > 0,
        "tips": bend < 0,
        "grows_with_baseline": departs(_part(fit, 1, "share by level"), 0.15) > 0,
        "from_popular_friends": departs(_part(fit, whole, "popular friends"), 0.4) > 0,
    }
    return [*by_variant, *(pattern for pattern, shown in found.items() if shown)]


def _by_variant(fit: ModelAverage, worlds: Counterfactuals) -> list[Pattern]:
    contrasts = [worlds.uniform(z, 1) - worlds.uniform(z, 0) for z in (CONTROL, TREATMENT)]
    if not _is_clear(fit.estimate(contrasts[TREATMENT] - contrasts[CONTROL])):
        return []
    untreated, treated = map(fit.estimate, contrasts)
    if not _is_clear(untreated) and abs(untreated.value) < abs(treated.value) / 3:
        return ["treated_pairs"]
    if not _is_clear(treated) and abs(treated.value) < abs(untreated.value) / 3:
        return ["untreated_only"]
    return ["differs_by_variant"]


def _part(fit: ModelAverage, contrast: Floats | float, feature: str) -> Floats:
    return np.where([name == feature for name in fit.catalogue.modelled], contrast, 0.0)


def _reaches_further(fit: ModelAverage, spillover: Estimate) -> bool:
    """A second step that is clear by itself, or a hint of one that adds to a clear first step."""
    further = fit.given("two steps").estimate(_part(fit, 1, "two steps"))
    hinted = further.value * np.sign(spillover.value) > HINT * further.std_error
    return _is_clear(further, CLEAR / 2) or bool(hinted and _is_clear(spillover, 0.05))


def _fit_fails(fit: ModelAverage) -> bool:
    """Whether some probe's moment is clearly not what the fit predicts from the other moments."""
    moments = fit.likelihood.moments
    covariance, size, probes = moments.covariance, len(fit.coefficients), fit.catalogue.probes
    weighting = ridge_inverse(covariance[:size, :size])
    for probe in map(fit.catalogue.place, probes):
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


def _ends_unseen(worlds: Counterfactuals, seen: NetworkExposure, launched_to: Bools | None) -> bool:
    variant, treated, connected = seen.own, seen.share, seen.degree > 0
    graph = worlds.setting.graph
    # In a market, the smallest units are the likeliest to have all their rivals on one side.
    counts = np.minimum(1, graph.by_importance(np.ones(graph.units)))[worlds.sample.units]
    untouched = counts[connected & (treated == 0)].sum()
    at_launch = 1.0 * connected
    if launched_to is not None:
        at_launch = graph.neighbour_mean(launched_to)[worlds.sample.units]
    near = (at_launch > 0) & (treated >= NEARLY_ALL * at_launch)
    surrounded = counts[near & (variant == TREATMENT)].sum()
    return bool(untouched < FEWEST_UNTOUCHED or surrounded < FEWEST_SURROUNDED)


def _points(fitted: FittedMetric, seen: NetworkExposure, alpha: float) -> list[ShapePoint]:
    """The curve at each band's mean share, plus the band's mean residual.

    Plain means would mislead: the units with none or all of their neighbours treated have few.
    """
    worlds, outcome = fitted.worlds, fitted.outcome
    sample, moments = worlds.sample, outcome.fit.likelihood.moments
    variant, treated, connected = seen.own, seen.share, seen.degree > 0
    residual = outcome.scale * residuals(sample, moments, outcome.y, outcome.fit.coefficients)
    bands = len(BANDS) + 1
    band = bands * variant.astype(int) + np.searchsorted(BANDS, treated)
    cell = (band * sample.groups + sample.group[sample.units])[connected]
    # In a market, a unit's residual is set against its size.
    size = sample.traits.get("size", sample.traits["one"])[sample.units][connected]
    units, sizes, shares, sums = (
        np.bincount(cell, values, 2 * bands * sample.groups).reshape(2 * bands, -1)
        for values in (None, size, size * treated[connected], residual[connected])
    )
    points = []
    for at, (n, total) in enumerate(zip(sizes, sums, strict=True)):
        if units[at].sum() >= FEWEST_IN_A_BAND and (groups := int(np.count_nonzero(n))) > 2:
            mean_share, gap = shares[at].sum() / n.sum(), total.sum() / n.sum()
            pulls = (total - n * gap) / n.sum()
            margin = Estimate(0, dot(pulls, pulls) * groups / (groups - 1), groups - 1).margin(
                alpha
            )
            mean = fitted.mean_in(worlds.uniform(at // bands, mean_share)).value + gap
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
