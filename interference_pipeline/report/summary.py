"""The words for a result. The terminal, Dagster, notebooks and the page all show these."""

from dataclasses import dataclass, field
from typing import Literal

from interference_pipeline.errors import count
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check, Effects, Interval, Result
from interference_pipeline.report import figures
from interference_pipeline.report.figures import (
    level,
    p_equals,
    point,
    rounded,
    span,
    with_relative,
)

Tone = Literal["detected", "clear", "waiting", "trouble"]

EFFECTS = {
    "unit": "Ordinary A/B test (unit arm)",
    "cluster": "Cluster arm",
    "delta": "Δ′, unit less cluster",
    "spillover": "Spillover γ *",
    "launch": "Launch to everyone *",
    "bias": "Ordinary test's error *",
}
MODEL_NOTE = (
    "* Rests on the linear model: outcomes move in step with the treated share of neighbours."
)
TESTS = {"delta": "Δ′ test", "neighbour": "neighbour test", "combined": "combined test"}
VERDICTS = {
    "detected": "detected",
    "not_detected": "not detected",
    "interim": "no verdict yet",
    "early_alarm": "early alarm",
    "untestable": "cannot be tested",
}


@dataclass(frozen=True)
class Grid:
    """A table of plain text. The first column names the rows."""

    header: list[str]
    rows: list[list[str]]
    note: str = ""


@dataclass(frozen=True)
class Summary:
    tone: Tone
    headline: str
    explanation: str
    advice: str = ""
    grids: list[Grid] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def summarize(result: Result, metric: str, look: Look | None = None) -> Summary:
    """One metric's result and, given its look, the checks and the other metrics beside it."""
    checks = look.checks if look else []
    failures = described(checks, "fail")
    tone, headline, explanation, advice = _verdict(result, metric, look)
    if failures:
        tone, headline = (
            "trouble",
            f"{count(len(failures), 'check')} failed, so do not rely on this yet. {headline}",
        )
        advice = "Find out why the check failed, and mend that before deciding anything."
    changes = [f"Changed after launch: {change}." for change in look.changes] if look else []
    others = dict(list(look.metrics.items())[1:]) if look else {}
    return Summary(
        tone,
        headline,
        explanation,
        advice,
        grids=[
            *([effects_grid(result)] if result.effects else []),
            *([_others_grid(others)] if others else []),
        ],
        notes=_second_opinion(result),
        failures=failures,
        warnings=[
            *changes,
            *result.warnings,
            *described(checks, "warn"),
            *(
                f"{name}: {w}"
                for name, r in others.items()
                for w in [*filter(None, [r.problem]), *r.warnings]
                if w not in result.warnings
            ),
        ],
    )


def summarize_look(look: Look) -> Summary:
    metric, result = look.primary
    return summarize(result, metric, look)


def described(checks: list[Check], status: str) -> list[str]:
    return [f"{check.name}: {check.message}" for check in checks if check.status == status]


def effects_grid(result: Result) -> Grid:
    intervals = {
        label: found for key, label in EFFECTS.items() if (found := getattr(result.effects, key))
    }
    rows = [
        [label, point(i), span(i), figures.relative(i, with_span=True)]
        for label, i in intervals.items()
    ]
    header = [
        "Effect",
        "Estimate",
        f"{level(result.alpha)} interval",
        f"Of the control mean, {rounded(result.control_mean or 0)}",
    ]
    width = 4 if any(i.relative is not None for i in intervals.values()) else 3
    return Grid(
        header[:width],
        [row[:width] for row in rows],
        MODEL_NOTE * (EFFECTS["spillover"] in intervals),
    )


def is_interim(result: Result) -> bool:
    return result.verdict in ("interim", "early_alarm")


def _verdict(result: Result, metric: str, look: Look | None) -> tuple[Tone, str, str, str]:
    if not (effects := result.effects):
        advice = "Check the metric's data. This says nothing about interference either way."
        return (
            "trouble",
            f"{metric} cannot be tested: it is {result.status}.",
            result.problem or "",
            advice,
        )
    evidence = f"{TESTS[result.test]}, {p_equals(result.verdict_p_value)}"
    if result.verdict == "detected":
        advice = "Do not go by the ordinary A/B result. " + (
            "Decide on the launch effect, and randomize by cluster when you test this feature again."
            if effects.launch
            else "The cluster arm is closer to what a launch would do; give the graph for an estimate of that."
        )
        return (
            "detected",
            f"Interference detected in {metric} ({evidence}).",
            _detected(effects),
            advice,
        )
    if result.verdict == "not_detected":
        advice = "Go by the ordinary A/B result if an error of that size would not change your decision. If it would, run a larger or longer test."
        return (
            "clear",
            f"Interference was not detected in {metric} ({evidence}).",
            _ruled_out(effects, result.alpha),
            advice,
        )
    assert look
    progress = f"{look.days} of {count(look.planned_days, 'day')}"
    if result.verdict == "early_alarm":
        advice = "Expect the ordinary A/B result to mislead. Keep the experiment running to learn by how much."
        return (
            "detected",
            f"Early alarm: strong signs of interference in {metric} after {progress}.",
            _detected(effects),
            advice,
        )
    size = effects.spillover or effects.delta or effects.unit
    so_far = f"So far {'the spillover' if effects.spillover else 'Δ′'} is {point(size)} ({level(result.alpha)} interval {span(size)})."
    advice = (
        "Keep the experiment running. Stopping on an interim estimate would raise false alarms."
    )
    return (
        "waiting",
        f"No verdict yet on {metric}, after {progress}.",
        f"{so_far} The verdict waits for {look.waiting_for}.",
        advice,
    )


def _detected(effects: Effects) -> str:
    ordinary = f"An ordinary A/B test would report {with_relative(effects.unit)}"
    if effects.spillover and effects.launch:
        verb = "raises" if effects.spillover.estimate > 0 else "lowers"
        return (
            f"Treating all of a unit's neighbours {verb} its outcome by {point(effects.spillover)[1:]}. "
            f"{ordinary}, but a launch to everyone should give about {with_relative(effects.launch)}."
        )
    assert effects.cluster
    return f"{ordinary}, but treating whole clusters gives {with_relative(effects.cluster)}."


def _ruled_out(effects: Effects, alpha: float) -> str:
    size = effects.spillover or effects.delta
    assert size
    what = "a spillover" if effects.spillover else "a gap between the arms (Δ′)"
    text = f"With {level(alpha)} confidence, the data rules out {what} outside {span(size)}."
    text += f" An ordinary A/B test would report {with_relative(effects.unit)}"
    return f"{text}, and be off by at most {_reach(effects.bias)}." if effects.bias else f"{text}."


def _reach(interval: Interval) -> str:
    return rounded(max(-interval.low, interval.high), figures.margin_of(interval))


def _second_opinion(result: Result) -> list[str]:
    other = "combined" if result.test == "delta" else "delta"
    if not (test := getattr(result, f"{other}_test")) or not result.neighbour_test:
        return []
    evidence = "" if is_interim(result) else f", {p_equals(test.p_value)}"
    size = rounded(test.spillover, figures.margin_of(test), signed=True)
    return [
        f"Second opinion: the {TESTS[other]} puts the spillover at {size} ({span(test)}{evidence})."
    ]


def _others_grid(results: dict[str, Result]) -> Grid:
    rows = []
    for name, result in results.items():
        delta = result.effects and result.effects.delta
        p = figures.p_value(None if is_interim(result) else result.verdict_p_value)
        verdict = VERDICTS[result.verdict] if result.status == "ok" else result.status
        rows.append(
            [name, *([point(delta), span(delta)] if delta else [figures.ABSENT] * 2), p, verdict]
        )
    return Grid(["Other metrics", "Δ′", "Interval", "p (Holm)", "Interference"], rows)
