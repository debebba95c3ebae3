"""Every metric at a glance: the ordinary test and the launch effect, on one axis of per cent."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from interference_pipeline.inference.decision import (
    allowed_harms,
    blocker_of,
    failed_a_check,
    headroom,
)
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check, Interval, Result
from interference_pipeline.report.blocks import TextTable, Tone
from interference_pipeline.report.formatting import ABSENT, confidence_level, exact_percent
from interference_pipeline.report.labels import name_of_plain_difference
from interference_pipeline.report.percentages import (
    Figure,
    comparable_rows,
    denominator,
    figure_of,
    name_of_denominator,
)

MAX_REACH = 3
"""The axis is at most so many times as long as the deciding metrics need. Longer bars are cut."""
FINDINGS: dict[str | None, tuple[str, str, Tone]] = {
    None: ("better", "holds", "good"),
    "harmed": ("worse", "broken", "bad"),
    "unclear": ("unclear", "unclear", "neutral"),
    "no_launch_effect": ("no launch effect", "no launch effect", "neutral"),
}
"""By the kind of a metric's blocker: its finding, its finding as a guardrail, and the colour."""
IN_DOUBT: tuple[str, str, Tone] = "in doubt", "in doubt", "unsure"


class Shares(NamedTuple):
    """An effect and its interval, as shares of the metric's mean."""

    low: float
    estimate: float
    high: float


@dataclass(frozen=True)
class Bar:
    """One effect in the scorecard."""

    figure: Figure
    tone: Tone = "neutral"
    shares: Shares | None = None
    """What is drawn; None if the effect has no percentage, or is too uncertain."""


@dataclass(frozen=True)
class Row:
    """One metric's part of the scorecard."""

    name: str
    role: str
    decides: bool
    limit: float | None
    """Where on the axis a guardrail's limit lies."""
    bars: tuple[Bar, Bar]
    """The plain difference and the launch effect."""
    finding: str
    tone: Tone


@dataclass(frozen=True)
class Scorecard:
    """A row for each metric, with the axis that their bars share."""

    labels: tuple[str, str]
    """The names of each row's two bars."""
    rows: list[Row]
    note: str

    @cached_property
    def axis(self) -> tuple[float, float]:
        """The shares at the two ends of the axis."""
        low, high = _extent([row for row in self.rows if row.decides])
        reach = (high - low) * (MAX_REACH - 1) / 2 or math.inf
        all_low, all_high = _extent(self.rows)
        low, high = max(all_low, low - reach), min(all_high, high + reach)
        margin = (high - low) / 12 or 0.01
        return low - margin, high + margin

    @property
    def ticks(self) -> dict[float, str]:
        """Three to seven round shares on the axis, with their labels."""
        low, high = self.axis
        power = 10 ** math.floor(math.log10((high - low) / 6))
        step = next(m * power for m in (1, 2, 5, 10) if m * power >= (high - low) / 6)
        steps = range(math.ceil(low / step), math.floor(high / step) + 1)
        return {k * step: f"{100 * k * step:+g}%".replace("-", "−") if k else "0" for k in steps}

    def position(self, share: float) -> str:
        """Where a share lies along the axis, as a length in per cent of the axis's width."""
        low, high = self.axis
        return f"{100 * min(1, max(0, (share - low) / (high - low))):.2f}%"

    def as_table(self) -> TextTable:
        """The scorecard for renderers that cannot draw bars."""
        rows = [
            [row.name, *(str(bar.figure) for bar in row.bars), row.finding] for row in self.rows
        ]
        for cells, row in zip(rows, self.rows, strict=True):
            cells[0] += f" (guardrail {exact_percent(abs(row.limit))})" if row.limit else ""
        greyed = [
            (at, column)
            for at, row in enumerate(self.rows)
            for column, bar in enumerate(row.bars, 1)
            if bar.tone == "neutral"
        ]
        return TextTable(["Metric", *self.labels, "Finding"], rows, self.note, greyed)


def _extent(rows: Sequence[Row]) -> tuple[float, float]:
    """The range that holds 0 and the rows' bars and limits."""
    shares = [share for row in rows for bar in row.bars for share in bar.shares or ()]
    shares += [0, *(row.limit for row in rows if row.limit)]
    return min(shares), max(shares)


def scorecard_of(
    results: Mapping[str, Result], checks: Sequence[Check], look: Look | None
) -> Scorecard:
    """The scorecard of the results by metric, which are those of a `look` or of one table."""
    harms, primary = allowed_harms(results), next(iter(results.values()))
    rows = [
        _row(name, result, harms.get(name), _unsettled(name, result, checks, look))
        for name, result in results.items()
    ]
    rows.sort(key=lambda row: not row.decides)
    lead = name_of_plain_difference(primary)
    means = dict.fromkeys(name_of_denominator(r) for r in results.values() if denominator(r))
    note = f"Intervals are at {confidence_level(primary.alpha)}."
    if means:
        note += f" Percentages are of {', or else of '.join(sorted(means, reverse=True))}."
    if len(harms) < len(rows):
        note += " Only the primary metric and the guardrails decide."
    return Scorecard((lead, "Launch"), rows, note)


def _unsettled(
    name: str, result: Result, checks: Sequence[Check], look: Look | None
) -> tuple[str, Tone] | None:
    """The finding for a metric whose intervals must not be judged as they stand, if it is one."""
    if failed_a_check(name, checks):
        return "check failed", "caution"
    if not result.effects:
        return result.status, "caution"
    if look and look.status == "interim":
        return ("harm alarm", "bad") if name in look.harm_alarms else ("too early", "neutral")
    if look and not look.decision:
        return ABSENT, "neutral"
    return None


def _row(
    name: str, result: Result, allowed_harm: float | None, unsettled: tuple[str, Tone] | None
) -> Row:
    blocker = blocker_of(name, result, allowed_harm or 0)
    plain, as_guardrail, tone = FINDINGS.get(blocker.kind if blocker else None, IN_DOUBT)
    finding, tone = unsettled or (as_guardrail if allowed_harm else plain, tone)
    effects, is_judged = comparable_rows(result), not unsettled or tone == "bad"
    lead, launch = (
        _bar(result, effects.get(key), allowed_harm or 0, is_judged=is_judged)
        for key in (result.arms[0], "launch")
    )
    role, limit = f"{result.better} is better", None
    if allowed_harm:
        role = f"guardrail {exact_percent(allowed_harm)}, {role}"
        limit = -allowed_harm if result.better == "higher" else allowed_harm
    elif allowed_harm == 0:
        role = f"primary, {role}"
    return Row(name, role, allowed_harm is not None, limit, (lead, launch), finding, tone)


def _bar(result: Result, effect: Interval | None, allowed_harm: float, *, is_judged: bool) -> Bar:
    if not effect:
        return Bar(Figure(ABSENT, ""))
    figure, tone = (
        figure_of(result, effect),
        _tone(result, effect, allowed_harm) if is_judged else "neutral",
    )
    low, middle, high = effect.relative_low, effect.relative, effect.relative_high
    if low is None or middle is None or high is None or not figure.interval:
        return Bar(figure, tone)
    return Bar(figure, tone, Shares(low, middle, high))


def _tone(result: Result, effect: Interval, allowed_harm: float) -> Tone:
    """Good for a clear gain, bad for a clear loss, caution for one that a guardrail may allow."""
    outcome = headroom(result, effect).outcome
    if outcome == "fails":
        return "bad" if headroom(result, effect, allowed_harm).outcome == "fails" else "caution"
    return "good" if outcome == "passes" else "neutral"
