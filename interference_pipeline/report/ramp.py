"""The words and the table for a ramp's phases."""

from dataclasses import replace

from interference_pipeline.inference.result import Interval, Ramp, Result
from interference_pipeline.report.blocks import Grid, Summary
from interference_pipeline.report.figures import (
    ABSENT,
    level,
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
    ramp = result.ramp
    if not (ramp and ramp.moved and ramp.change):
        return summary
    moved = (
        f"For units of earlier phases, the effect has changed by {point(ramp.change)} since they "
        f"joined ({p_equals(ramp.p_value, result.alpha)}). {CAUSES}"
    )
    advice = (
        "No figure here allows for that change, so a full launch may differ from all of them. To "
        "tell the causes apart, run one more phase at this same `sample`: time would move the "
        "effect again, and a shared budget would not."
    )
    if result.verdict == "detected":
        advice = f"Do not go by the plain difference. {advice}"
    return replace(
        summary,
        tone="detected",
        headline=f"The effect on {metric} moved during the ramp. {summary.headline}",
        explanation=f"{moved} {summary.explanation}",
        advice=advice,
    )


def ramp_grid(result: Result, ramp: Ramp) -> Grid:
    rows = [
        [
            phase.experiment,
            f"{phase.first_day} to {phase.last_day}",
            f"{phase.treated_share:.1%}",
            *_figures(phase.effect),
        ]
        for phase in ramp.phases
    ]
    effects = [phase.effect for phase in ramp.phases]
    if ramp.change:
        rows.append(["Change", "for those enrolled before", "", *_figures(ramp.change)])
    noise = [at for at, effect in enumerate(effects) if effect and spans_zero(effect)]
    noise += [] if ramp.moved else [len(effects)]
    header = ["Phase", "Days", "Then treated", "Effect", f"{level(result.alpha)} interval"]
    note = f"Each effect is the {result.arms[0]} arm's, in all who were enrolled by then."
    cells = [(at, column) for at in noise for column in (3, 4)]
    return Grid(header, rows, f"{note} {_finding(result, ramp)}", cells)


def _figures(effect: Interval | None) -> list[str]:
    return [with_relative(effect), span(effect)] if effect else [ABSENT, ABSENT]


def _finding(result: Result, ramp: Ramp) -> str:
    if ramp.problem:
        return f"Whether it moved was not tested. {ramp.problem}"
    if ramp.moved is None:
        return f"Whether it moved is tested at the end. {CAUSES}"
    evidence = p_equals(ramp.p_value, result.alpha)
    if ramp.moved:
        return f"It moved ({evidence}): with the share treated, or with novelty or the season."
    return f"No move was detected ({evidence}), and the change's interval bounds one. {CAUSES}"
