"""Effects in per cent, all of one mean, so that figures side by side can be compared.

A stored launch effect is relative to the mean with nobody treated, and the other effects to the
control mean, which spillover moves. What is shown has the launch effect's denominator throughout.
If that mean is too uncertain to divide by, the launch effect has no percentage, and the others keep
the control mean.
"""

from typing import NamedTuple, TypeVar

from interference_pipeline.inference.result import EstimateRow, Interval, Result, main_rows
from interference_pipeline.report.formatting import point, relative, relative_span, span, spans_zero

LAUNCHES = ("launch", "table_launch", "market_launch")
"""The estimands whose stored percentages are of the mean with nobody treated."""
OTHER_SCALES = ("launch_per_triggered", "trigger_rate", "newcomers")
"""The estimands that are not changes in the metric's mean, and so have no such percentage."""
TOO_UNCERTAIN = 0.5
"""A share says nothing if its interval reaches this far on both sides of 0."""

AnyInterval = TypeVar("AnyInterval", bound=Interval)


class Figure(NamedTuple):
    """An effect as text. The interval is empty if the effect is too uncertain to show."""

    value: str
    interval: str

    def __str__(self) -> str:
        return f"{self.value} ({self.interval})" if self.interval else self.value


def has_launch_percentage(result: Result) -> bool:
    """Whether the mean with nobody treated is known well enough to divide by."""
    launch = result.effects.launch if result.effects else None
    return bool(launch and launch.relative is not None and result.untreated_mean)


def denominator(result: Result) -> float | None:
    """The mean that the result's percentages are of; None if it may be 0."""
    if has_launch_percentage(result):
        return abs(result.untreated_mean or 0)
    has_percentage = result.effects and result.effects.lead.relative is not None
    return abs(result.control_mean or 0) if has_percentage else None


def name_of_denominator(result: Result) -> str:
    return "the mean with nobody treated" if has_launch_percentage(result) else "the control mean"


def rebased(result: Result, effect: AnyInterval) -> AnyInterval:
    """The effect, with its relative figures over the result's `denominator`."""
    mean = denominator(result)
    values = {"relative": effect.estimate, "relative_low": effect.low, "relative_high": effect.high}
    return effect.model_copy(update={k: v / mean if mean else None for k, v in values.items()})


def comparable_rows(result: Result) -> dict[str, EstimateRow]:
    """The main rows by estimand, all relative to one mean."""
    keeps_its_own = LAUNCHES if result.untreated_mean is not None else ()
    return {
        name: row if name in keeps_its_own else rebased(result, row)
        for name, row in main_rows(result.estimates).items()
        if name not in OTHER_SCALES
    }


def is_too_uncertain(low: float | None, high: float | None) -> bool:
    """Whether an interval of shares is so wide that showing it would only mislead."""
    return low is not None and high is not None and low < -TOO_UNCERTAIN and high > TOO_UNCERTAIN


def figure_of(result: Result, effect: Interval) -> Figure:
    """A comparable effect in per cent, or in the metric's own units if the metric has none."""
    if not denominator(result):
        return Figure(point(effect), span(effect))
    if effect.relative is None and not spans_zero(effect):
        return Figure(f"a {'rise' if effect.estimate > 0 else 'fall'} of uncertain size", "")
    if effect.relative is None or is_too_uncertain(effect.relative_low, effect.relative_high):
        return Figure("too uncertain", "")
    return Figure(relative(effect), relative_span(effect))
