"""The effects in each segment of the units, and the test of whether the segments differ.

Each segment is compared with the other units, with Bonferroni's correction over all segments of all
attributes. It counts as different only if it is so both in the metric's units and in per cent,
since an effect that is the same on one scale seldom is on the other.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Bools
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.metric_fit import MetricFit
from interference_pipeline.inference.parts import PartFit, fit_segment
from interference_pipeline.inference.result_parts import Segment, Segmentation
from interference_pipeline.inference.segmentation import Attribute, segments_of
from interference_pipeline.spec import BASELINE, DEGREE


class SegmentFits(NamedTuple):
    """One metric's effects by the segment's name, and the test of each attribute."""

    parts: dict[str, PartFit]
    tests: list[Segmentation]


class _Effect(NamedTuple):
    """One segment's effect, with the mean that its percentage is of."""

    units: int
    effect: Estimate
    mean: Estimate
    covariance: float = 0

    @property
    def relative(self) -> Estimate | None:
        """The effect over the mean, by the delta method; None if the mean may be 0."""
        effect, mean = self.effect, self.mean
        if abs(mean.value) <= 3 * mean.std_error:
            return None
        ratio = effect.value / mean.value
        variance = effect.variance - 2 * ratio * self.covariance + ratio**2 * mean.variance
        variance = max(variance, effect.variance / 4) / mean.value**2
        return Estimate(effect.value / abs(mean.value), variance, effect.df)


def fit_segments(fit: MetricFit) -> SegmentFits:
    """Fit the segments of each attribute in `analysis.segments`, and test for differences."""
    parts: dict[str, PartFit] = {}
    tests, names = [], fit.experiment.analysis.segments
    compared = fit.experiment.comparison.taking_part
    for name in names:
        segments, problem = _segments(fit, name)
        sizes = {label: int((units & compared).sum()) for label, units in segments.items()}
        fits = {label: p for label, units in segments.items() if (p := fit_segment(fit, units))}
        gaps = _gaps(fit, {label: (sizes[label], part) for label, part in fits.items()})
        # Two segments make only one comparison.
        factor = len(names) * (len(gaps) if len(gaps) > 2 else 1)
        p_values = {label: min(1, factor * p_value) for label, p_value in gaps.items()}
        if not (problem or gaps):
            problem = "Fewer than two of its segments allow an estimate."
        rows = [Segment(name=s, units=n, p_value=p_values.get(s)) for s, n in sizes.items()]
        p_value = min(p_values.values(), default=None)
        left_out = int(compared.sum()) - sum(sizes.values())
        tests.append(
            Segmentation(
                by=name, segments=rows, units_left_out=left_out, p_value=p_value, problem=problem
            )
        )
        parts |= fits
    return SegmentFits(parts, tests)


def _segments(fit: MetricFit, name: str) -> tuple[dict[str, Bools], str | None]:
    """The segments of one attribute by name; or none, and the reason."""
    experiment, before = fit.experiment, fit.outcomes.before
    attribute = experiment.attributes.get(name)
    if not attribute and name == DEGREE and experiment.network:
        attribute = Attribute(experiment.network.undirected.degree.astype(float))
    elif not attribute and name == BASELINE and before:
        attribute = Attribute(before.magnitude)
    elif not attribute:
        return {}, f"There is no {'graph' if name == DEGREE else 'baseline'}."
    draw = experiment.whole_draw or experiment.assignment
    segments = segments_of(attribute, draw, is_amount=name not in experiment.attributes)
    if len(segments) < 2:
        return {}, "No two segments have enough units, in enough clusters, to compare."
    return {f"{name}={label}": units for label, units in segments.items()}, None


def _gaps(fit: MetricFit, parts: Mapping[str, tuple[int, PartFit]]) -> dict[str, float]:
    """By segment, the p-value that its effect is that of the other units, with no correction.

    The effect is the launch effect or, if the metric has none, the plain difference.
    """
    effects = {}
    for name, (units, part) in parts.items():
        if launch := part.launch:
            effects[name] = _Effect(units, launch.effect, launch.untreated, launch.covariance)
        elif not fit.launch_effects:
            mean = Estimate(part.control_mean, part.difference.variance / 2, part.difference.df)
            effects[name] = _Effect(units, part.difference, mean, -mean.variance)
    if len(effects) < 2:
        return {}
    sizes = [effect.units for effect in effects.values()]
    scales = [_against_the_rest([effect.effect for effect in effects.values()], sizes)]
    shares = [share for effect in effects.values() if (share := effect.relative)]
    if fit.intervals.base and len(shares) == len(effects):
        scales.append(_against_the_rest(shares, sizes))
    return {
        name: max(gap.p_value for gap in gaps) if gaps[0].value * gaps[-1].value > 0 else 1.0
        for name, *gaps in zip(effects, *scales, strict=True)
    }


def _against_the_rest(estimates: Sequence[Estimate], sizes: Sequence[int]) -> list[Estimate]:
    """Each estimate less the others' mean by size. Their errors are taken to be independent."""
    gaps = []
    for at, own in enumerate(estimates):
        weights = np.array(sizes) / (sum(sizes) - sizes[at])
        others = [e.times(weights[k]) for k, e in enumerate(estimates) if k != at]
        error = own.plus_errors(others)
        gaps.append(Estimate(own.value - sum(e.value for e in others), error.variance, error.df))
    return gaps
