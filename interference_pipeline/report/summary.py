"""The words for a result. The terminal, Dagster, notebooks and the page all show these."""

from dataclasses import dataclass, field, replace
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
    summary = replace(
        _verdict(result, metric, look),
        grids=[effects_grid(result)] if result.effects else [],
        notes=_second_opinion(result),
        warnings=result.warnings,
    )
    return _with_checks(_with_other_metrics(summary, look), look) if look else summary


def _with_other_metrics(summary: Summary, look: Look) -> Summary:
    if not (others := dict(list(look.metrics.items())[1:])):
        return summary
    warnings = [
        f"{name}: {warning}"
        for name, result in others.items()
        for warning in (result.problem, *result.warnings)
        if warning and warning not in summary.warnings
    ]
    grids = [*summary.grids, _others_grid(others)]
    return replace(summary, grids=grids, warnings=summary.warnings + warnings)


def _with_checks(summary: Summary, look: Look) -> Summary:
    changes = [f"Changed after launch: {change}." for change in look.changes]
    summary = replace(summary, warnings=changes + summary.warnings + described(look.checks, "warn"))
    if not (failures := described(look.checks, "fail")):
        return summary
    caution = f"{count(len(failures), 'check')} failed, so do not rely on this yet."
    return replace(
        summary,
        tone="trouble",
        headline=f"{caution} {summary.headline}",
        advice="Find out why the check failed, and mend that before deciding anything.",
        failures=failures,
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
        MODEL_NOTE if EFFECTS["spillover"] in intervals else "",
    )


def is_interim(result: Result) -> bool:
    return result.verdict in ("interim", "early_alarm")


def _verdict(result: Result, metric: str, look: Look | None) -> Summary:
    if not (effects := result.effects):
        headline = f"{metric} cannot be tested ({result.status})."
        advice = "Mend that, and analyze again. This says nothing about interference either way."
        return Summary("trouble", headline, result.problem or "", advice)
    if look and is_interim(result):
        return _interim(result, effects, metric, look)
    evidence = f"{TESTS[result.test]}, {p_equals(result.verdict_p_value)}"
    if result.verdict == "not_detected":
        headline = f"Interference was not detected in {metric} ({evidence})."
        advice = (
            "Go by the ordinary A/B result if an error of that size would not change your "
            "decision. If it would, run a larger or longer test."
        )
        return Summary("clear", headline, _ruled_out(effects, result.alpha), advice)
    headline = f"Interference detected in {metric} ({evidence})."
    instead = "The cluster arm is closer to what a launch would do; give the graph to estimate it."
    if effects.launch:
        instead = "Decide on the launch effect, and test this feature by cluster from now on."
    advice = f"Do not go by the ordinary A/B result. {instead}"
    return Summary("detected", headline, _detected(effects), advice)


def _interim(result: Result, effects: Effects, metric: str, look: Look) -> Summary:
    progress = f"{look.days} of {count(look.planned_days, 'day')}"
    if result.verdict == "early_alarm":
        headline = f"Early alarm: strong signs of interference in {metric} after {progress}."
        advice = "Expect the ordinary A/B result to mislead. Keep running to learn by how much."
        return Summary("detected", headline, _detected(effects), advice)
    size = effects.spillover or effects.delta or effects.unit
    what = "the spillover" if effects.spillover else "Δ′"
    return Summary(
        "waiting",
        f"No verdict yet on {metric}, after {progress}.",
        f"So far {what} is {point(size)} ({level(result.alpha)} interval {span(size)}). "
        f"The verdict waits for {look.waiting_for}.",
        "Keep the experiment running. Stopping on an interim estimate would raise false alarms.",
    )


def _detected(effects: Effects) -> str:
    ordinary = f"An ordinary A/B test would report {with_relative(effects.unit)}"
    if effects.spillover and effects.launch:
        verb = "raises" if effects.spillover.estimate > 0 else "lowers"
        return (
            f"Treating all of a unit's neighbours {verb} its outcome by "
            f"{point(effects.spillover)[1:]}. {ordinary}, but a launch to everyone should give "
            f"about {with_relative(effects.launch)}."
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
