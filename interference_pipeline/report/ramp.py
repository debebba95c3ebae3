"""The words and the table for a ramp's phases."""

from interference_pipeline.inference.result import Interval, Ramp, Result
from interference_pipeline.report.blocks import TextTable
from interference_pipeline.report.formatting import (
    ABSENT,
    confidence_level,
    p_equals,
    point,
    span,
    spans_zero,
)
from interference_pipeline.report.percentages import denominator, figure_of, rebased

CAUSES = (
    "Interference that reaches everyone alike, such as a shared budget, would move it, and no "
    "other test here can see that. But novelty moves it too, and so does the season."
)


def describe_move(result: Result) -> str:
    """A warning with its likely cause and cure, if the effect changed during the ramp; or empty."""
    if not (ramp := result.ramp) or not ramp.moved:
        return ""
    at = _clearest_change(ramp)
    before, after = ramp.phases[at - 1 : at + 1]
    assert after.change
    cause, step = _cause_and_advice(ramp)
    return (
        f"The effect moved during the ramp. From {before.experiment} to {after.experiment}, the "
        f"effect on those enrolled in both changed by {point(after.change)} "
        f"({p_equals(ramp.p_value, result.alpha)}). {cause} No figure here allows for that, so a "
        f"full launch may differ from all of them. {step}"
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
            rows.append(
                ["  change", "for those enrolled before", "", *_figures(result, phase.change)]
            )
            is_clear = ramp.moved and phase.p_value is not None and phase.p_value <= result.alpha
            grey_rows += [] if is_clear else [len(rows) - 1]
        days, share = f"{phase.first_day} to {phase.last_day}", f"{phase.treated_share:.1%}"
        rows.append([phase.experiment, days, share, *_figures(result, phase.effect)])
        grey_rows += [len(rows) - 1] if phase.effect and spans_zero(phase.effect) else []
    interval = f"{confidence_level(result.alpha)} interval"
    header = ["Phase", "Days", "Then treated", "Effect", interval]
    note = f"Each effect is the {result.arms[0]} arm's, in all who were enrolled by then."
    cells = [(at, column) for at in grey_rows for column in (3, 4)]
    return TextTable(header, rows, f"{note} {_describe_change(result, ramp)}", cells)


def _figures(result: Result, effect: Interval | None) -> list[str]:
    if not effect:
        return [ABSENT, ABSENT]
    in_percent = figure_of(result, rebased(result, effect))
    has_percent = denominator(result) and in_percent.interval
    return [point(effect) + (f" ({in_percent.value})" if has_percent else ""), span(effect)]


def _describe_change(result: Result, ramp: Ramp) -> str:
    if ramp.p_value is None:
        return "Whether it moved could not be tested: see the warnings."
    if ramp.moved is None:
        return f"Whether it moved is tested at the end. {CAUSES}"
    evidence = p_equals(ramp.p_value, result.alpha)
    if ramp.moved:
        return f"It moved ({evidence}). {_cause_and_advice(ramp)[0]}"
    return f"No move was detected ({evidence}), and a change's interval bounds one. {CAUSES}"
