"""What the fit shows of the spillover's shape, and the reasons to doubt it."""

from collections.abc import Callable, Collection

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot
from interference_pipeline.design.cells import CONTROL, TREATMENT, VARIANTS
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.global_effect.counterfactuals import Counterfactuals, uniformly
from interference_pipeline.inference.global_effect.effect import FittedMetric
from interference_pipeline.inference.global_effect.model_averaging import (
    ModelAverage,
    ridge_inverse,
)
from interference_pipeline.inference.global_effect.moments import residuals
from interference_pipeline.inference.matrices import product, quadratic
from interference_pipeline.inference.result import Doubt, Shape, ShapePoint
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.creators import are_few
from interference_pipeline.networks.features import NetworkExposure, Pattern

CLEAR_LEVEL = 0.01
"""The p-value under which a pattern, or a misfit, is named."""
HINT_Z = 1.28
"""A two-step spillover of so many standard errors (one-sided 10%) counts, being costly to miss."""
CURVE_SHARES = np.linspace(0, 1, 21)
BAND_EDGES = np.array([1e-6, 0.2001, 0.4001, 0.5999, 0.7999, 1 - 1e-6])
"""The edges of the bands of treated share whose means are plotted."""
MIN_BAND_UNITS = 10
NEARLY_ALL, MIN_SURROUNDED, MIN_UNTOUCHED = 0.7999, 20, 5
"""The treated share that counts as surrounded, and the units needed at each end of the curve."""


def shape_of(
    metric: FittedMetric, alpha: float, has_few_events: bool, treated: Bools | None
) -> Shape:
    """Describe the fit. `treated` are the units that a launch would treat, if not all."""
    fit, counterfactuals = metric.outcome.fit, metric.counterfactuals
    spillover = fit.estimate(counterfactuals.spillover())
    units = counterfactuals.sample.units
    exposure = counterfactuals.sample.redrawn.first(units)
    sources = counterfactuals.sources(treated)
    doubts: dict[Doubt, bool] = {
        "wrong_direction": _fit_fails(fit, fit.features.direction_probes),
        "fit_fails": _fit_fails(fit, fit.features.probes),
        "untriggered_effect": _fit_fails(fit, fit.features.trigger_probes),
        "reaches_further": _reaches_further(fit, spillover),
        "ends_unseen": ends_unseen(counterfactuals.model.network, units, exposure, sources),
        "few_creators": any(are_few(c.shares) for c in counterfactuals.sample.creators),
        "few_events": has_few_events,
    }

    def curve(variant: int) -> list[float]:
        return [metric.mean_in(uniformly(variant, at)).value for at in CURVE_SHARES]

    patterns = _patterns(fit, counterfactuals, spillover)
    if not patterns and _is_clear(spillover) and not doubts["fit_fails"]:
        patterns = ["straight"]
    return Shape(
        patterns=patterns,
        doubts=[doubt for doubt, applies in doubts.items() if applies],
        directions=[way for way, gain in metric.spillover_by_direction.items() if _is_clear(gain)],
        points=_points(metric, exposure, alpha),
        control_curve=curve(CONTROL),
        treatment_curve=curve(TREATMENT),
    )


def _is_clear(estimate: Estimate, level: float = CLEAR_LEVEL) -> bool:
    return estimate.variance > 0 and estimate.p_value < level


def _patterns(
    fit: ModelAverage, counterfactuals: Counterfactuals, spillover: Estimate
) -> list[Pattern]:
    """The ways in which the spillover clearly departs from one straight line."""
    by_variant = _variant_pattern(fit, counterfactuals)
    if not _is_clear(spillover):
        return by_variant
    total, sign = counterfactuals.spillover(), np.sign(spillover.value)

    def departs(contrast: Floats, min_share: float) -> int:
        """+1 or −1 if the contrast clearly is this share of the spillover, with or against it."""
        estimate = fit.estimate(contrast)
        is_large = abs(estimate.value) >= min_share * abs(spillover.value)
        return int(sign * np.sign(estimate.value)) if is_large and _is_clear(estimate) else 0

    bend = departs(counterfactuals.spillover(0.5) - total / 2, 0.1)

    def grows_with_degree() -> bool:
        connected, units = counterfactuals.degrees > 0, counterfactuals.units
        many = np.cumsum(units * connected) - units >= (units * connected).sum() / 2
        high, low = (counterfactuals.spillover(among=half) for half in (many, connected & ~many))
        return bool(many.any()) and departs(high - low, 0.4) > 0

    tests: dict[Pattern, Callable[[], bool]] = {
        "grows_with_friends": grows_with_degree,
        "saturates": lambda: bend > 0,
        "tips": lambda: bend < 0,
        "grows_with_baseline": lambda: departs(_isolate(fit, 1, "share by baseline"), 0.15) > 0,
        "from_popular_friends": lambda: departs(_isolate(fit, total, "popular friends"), 0.4) > 0,
    }
    return [*by_variant, *(pattern for pattern in fit.features.patterns if tests[pattern]())]


def _variant_pattern(fit: ModelAverage, counterfactuals: Counterfactuals) -> list[Pattern]:
    """The pattern, if any, in which spillover differs between treated and untreated units."""
    means = counterfactuals.uniform
    contrasts = [means(z, 1) - means(z, 0) for z in (CONTROL, TREATMENT)]
    if not _is_clear(fit.estimate(contrasts[TREATMENT] - contrasts[CONTROL])):
        return []
    untreated, treated = map(fit.estimate, contrasts)
    if not _is_clear(untreated) and abs(untreated.value) < abs(treated.value) / 3:
        return ["treated_pairs"]
    if not _is_clear(treated) and abs(treated.value) < abs(untreated.value) / 3:
        return ["untreated_only"]
    return ["differs_by_variant"]


def _isolate(fit: ModelAverage, contrast: Floats | float, shape: str) -> Floats:
    """The contrast with every feature but those of this shape set to 0."""
    return np.where(fit.features.named(shape), contrast, 0.0)


def _reaches_further(fit: ModelAverage, spillover: Estimate) -> bool:
    """Whether a second step is clear by itself, or is hinted at and adds to a clear first step."""
    if not fit.features.named("two steps").any():
        return False
    second_step = fit.requiring("two steps").estimate(_isolate(fit, 1, "two steps"))
    is_hinted = second_step.value * np.sign(spillover.value) > HINT_Z * second_step.std_error
    return _is_clear(second_step, CLEAR_LEVEL / 2) or bool(is_hinted and _is_clear(spillover, 0.05))


def _fit_fails(fit: ModelAverage, probes: Collection[str]) -> bool:
    """Whether some probe's moment is clearly not what the fit predicts from the other moments."""
    moments = fit.likelihood.moments
    covariance, size = moments.covariance, len(fit.coefficients)
    weighting = ridge_inverse(covariance[:size, :size])
    for probe in map(fit.features.index, probes):
        weights = np.eye(len(covariance))[probe]
        weights[:size] = -product(weighting, covariance[:size, probe])
        # On this graph the probe may be one of the modelled features by another name.
        if quadratic(covariance, weights) > 1e-3 * covariance[probe, probe]:
            row = product(moments.products.T, weights)
            model, noise = fit.estimate(row[:size]), moments.sampling_error(weights)
            gap = Estimate(row[-1] - model.value, noise.variance + model.variance, noise.df)
            if _is_clear(gap, CLEAR_LEVEL / len(probes)):
                return True
    return False


def ends_unseen(
    network: Network, units: Ints, exposure: NetworkExposure, treated: Bools | None = None
) -> bool:
    """Whether too few of the units came close to having nobody, or everyone, treated around them.

    `treated` are the units that a launch would treat, if not all.
    """
    # Units of little importance are the likeliest to have all their neighbours on one side.
    counts = np.minimum(1, network.by_importance(np.ones(network.units)))[units]
    with_none = counts[exposure.connected & (exposure.share == 0)].sum()
    at_launch = exposure.connected if treated is None else network.neighbour_mean(treated)[units]
    is_near = (at_launch > 0) & (exposure.share >= NEARLY_ALL * at_launch)
    with_all = counts[is_near & (exposure.variant == TREATMENT)].sum()
    return bool(with_none < MIN_UNTOUCHED or with_all < MIN_SURROUNDED)


def _points(metric: FittedMetric, exposure: NetworkExposure, alpha: float) -> list[ShapePoint]:
    """The plotted means: the curve at each band's mean share, plus the band's mean residual.

    Plain means would mislead, since units with none or all of their neighbours treated have few
    neighbours.
    """
    counterfactuals, outcome = metric.counterfactuals, metric.outcome
    sample, moments = counterfactuals.sample, outcome.fit.likelihood.moments
    residual = outcome.scale * residuals(sample, moments, outcome.y, outcome.fit.coefficients)
    bands, connected = len(BAND_EDGES) + 1, exposure.connected
    variant, share = exposure.assigned.variant, exposure.assigned.share
    band = bands * variant.astype(int) + np.searchsorted(BAND_EDGES, share)
    bin_of_unit = (band * sample.groups + sample.group[sample.units])[connected]
    # Where units differ in size, each residual is set against the unit's own.
    size = sample.covariates.get("size", sample.covariates["one"])[sample.units][connected]
    units, sizes, shares, sums = (
        np.bincount(bin_of_unit, values, 2 * bands * sample.groups).reshape(2 * bands, -1)
        for values in (None, size, size * share[connected], residual[connected])
    )
    points = []
    for at, (n, total) in enumerate(zip(sizes, sums, strict=True)):
        if units[at].sum() >= MIN_BAND_UNITS and (groups := int(np.count_nonzero(n))) > 2:
            mean_share, gap = shares[at].sum() / n.sum(), total.sum() / n.sum()
            influences = (total - n * gap) / n.sum()
            variance = dot(influences, influences) * groups / (groups - 1)
            margin = Estimate(0, variance, groups - 1).margin(alpha)
            mean = metric.mean_in(uniformly(at // bands, mean_share)).value + gap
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
