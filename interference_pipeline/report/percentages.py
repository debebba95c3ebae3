"""Effects in per cent, all of one mean, so that figures side by side can be compared.

A stored launch effect is relative to the mean with nobody treated, and the other effects to the
control mean, which spillover moves. What is shown has the launch effect's denominator throughout,
or the control mean if that denominator is too uncertain.
"""

from typing import NamedTuple, TypeVar

from interference_pipeline.inference.result import EstimateRow, Interval, Result, main_rows
from interference_pipeline.report.formatting import point, relative, relative_span, span

LAUNCHES = ("launch", "table_launch")
"""The estimands whose stored percentages are of the mean with nobody treated."""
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
    rows = main_rows(result.estimates)
    keeps_its_own = LAUNCHES if has_launch_percentage(result) else ()
    shown = {
        key: row if key in keeps_its_own else rebased(result, row) for key, row in rows.items()
    }
    if "market_launch" in shown:
        # A total has the percentage of the mean that it sums.
        shares = shown["launch"].model_dump(include={"relative", "relative_low", "relative_high"})
        shown["market_launch"] = shown["market_launch"].model_copy(update=shares)
    return shown


def is_too_uncertain(low: float | None, high: float | None) -> bool:
    """Whether an interval of shares is so wide that showing it would only mislead."""
    return low is not None and high is not None and low < -TOO_UNCERTAIN and high > TOO_UNCERTAIN


def figure_of(effect: Interval) -> Figure:
    """The effect in per cent, or in the metric's own units if it has no percentage."""
    if effect.relative is None:
        return Figure(point(effect), span(effect))
    if is_too_uncertain(effect.relative_low, effect.relative_high):
        return Figure("too uncertain", "")
    return Figure(relative(effect), relative_span(effect))
