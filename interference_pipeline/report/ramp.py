"""The words and the table for a ramp's phases."""

from dataclasses import replace

from interference_pipeline.inference.result import Interval, Ramp, Result
from interference_pipeline.report.blocks import Summary, TextTable
from interference_pipeline.report.formatting import (
    ABSENT,
    confidence_level,
    p_equals,
    point,
    span,
    spans_zero,
    with_relative,
)

CAUSES = (
    "Interference that reaches everyone alike, such as a shared budget, would move it, and no "
    "other test here can see that. But novelty moves it too, and so does the season."
)


def with_ramp(summary: Summary, result: Result, metric: str) -> Summary:
    """The summary, led by a warning if the effect changed during the ramp."""
    if not (ramp := result.ramp) or not ramp.moved:
        return summary
    at = _clearest_change(ramp)
    before, after = ramp.phases[at - 1 : at + 1]
    assert after.change
    finding = (
        f"From {before.experiment} to {after.experiment}, the effect on those enrolled in both "
        f"changed by {point(after.change)} ({p_equals(ramp.p_value, result.alpha)})."
    )
    cause, step = _cause_and_advice(ramp)
    advice = f"No figure here allows for that, so a full launch may differ from all of them. {step}"
    if result.verdict == "detected":
        advice = f"Do not go by the plain difference. {advice}"
    return replace(
        summary,
        tone="detected",
        headline=f"The effect on {metric} moved during the ramp. {summary.headline}",
        explanation=f"{finding} {cause} {summary.explanation}",
        advice=advice,
    )


def _clearest_change(ramp: Ramp) -> int:
    """The index of the phase whose change has the smallest p-value."""
    p_values = {at: p.p_value for at, p in enumerate(ramp.phases) if p.p_value is not None}
    return min(p_values, key=lambda at: p_values[at])


def _cause_and_advice(ramp: Ramp) -> tuple[str, str]:
    """The likely cause of the change, and what to do.

    A phase that enrolled nobody new shows how much of the change is due to time.
    """
    steps = zip(ramp.phases, ramp.phases[1:], strict=False)
    moves = [
        after.change for before, after in steps if after.units == before.units and after.change
    ]
    if not moves:
        return CAUSES, (
            "To help tell the causes apart, run one more phase at this same `sample`: time may "
            "move the effect again, and a shared budget would not."
        )
    if all(map(spans_zero, moves)):
        return (
            f"{CAUSES} No move was seen while the share treated stood still, which points to "
            "interference, unless novelty had worn off by then.",
            "Ramp up by steps, and watch the effect at each.",
        )
    return (
        "It moved while the share treated stood still, so time has a part in it, as through "
        "novelty or the season. That does not rule out interference as well.",
        "Hold this `sample` until the effect settles.",
    )


def ramp_table(result: Result, ramp: Ramp) -> TextTable:
    """A row for each phase's effect, and between those a row for each change."""
    rows, grey_rows = [], []
    for phase in ramp.phases:
        if phase.change:
            rows.append(["  change", "for those enrolled before", "", *_figures(phase.change)])
            is_clear = ramp.moved and phase.p_value is not None and phase.p_value <= result.alpha
            grey_rows += [] if is_clear else [len(rows) - 1]
        days, share = f"{phase.first_day} to {phase.last_day}", f"{phase.treated_share:.1%}"
        rows.append([phase.experiment, days, share, *_figures(phase.effect)])
        grey_rows += [len(rows) - 1] if phase.effect and spans_zero(phase.effect) else []
    interval = f"{confidence_level(result.alpha)} interval"
    header = ["Phase", "Days", "Then treated", "Effect", interval]
    note = f"Each effect is the {result.arms[0]} arm's, in all who were enrolled by then."
    cells = [(at, column) for at in grey_rows for column in (3, 4)]
    return TextTable(header, rows, f"{note} {_describe_change(result, ramp)}", cells)


def _figures(effect: Interval | None) -> list[str]:
    return [with_relative(effect), span(effect)] if effect else [ABSENT, ABSENT]


def _describe_change(result: Result, ramp: Ramp) -> str:
    if ramp.p_value is None:
        return "Whether it moved could not be tested: see the warnings."
    if ramp.moved is None:
        return f"Whether it moved is tested at the end. {CAUSES}"
    evidence = p_equals(ramp.p_value, result.alpha)
    if ramp.moved:
        return f"It moved ({evidence}). {_cause_and_advice(ramp)[0]}"
    return f"No move was detected ({evidence}), and a change's interval bounds one. {CAUSES}"
