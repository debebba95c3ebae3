"""What the baseline and the outcomes share: the user's activity, reduced to a window of days."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import pyarrow as pa

from interference_pipeline.checks.completeness import coverage_check, daily_checks
from interference_pipeline.errors import InputError
from interference_pipeline.inference.outcomes import MetricValues, Outcomes
from interference_pipeline.inference.result import Check
from interference_pipeline.inputs.days import Window, WindowRequest
from interference_pipeline.inputs.interpret.activity import Activity, ActivityTotals
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stage import StageContext, StageOutput, UserSource
from interference_pipeline.lifecycle.stages import graph_snapshot
from interference_pipeline.lifecycle.stages._metrics import MetricDefinition
from interference_pipeline.lifecycle.stages._settings import Winsorizing
from interference_pipeline.record import Record, SparseRecord, omitted_if
from interference_pipeline.spec import ActivitySource

ACTIVITY = UserSource(
    "activity", "Your activity: a row per unit and day, or per event.", lambda spec: [spec.activity]
)
EARLIER = "earlier_outcomes"
CHECKS = {
    "graph_covers_activity": "The graph has at least 90% of the ids that were active.",
    "no_missing_days": "The activity has rows on every day, or the day is a known gap.",
    "even_daily_rows": "No day has so few or so many rows that it looks half loaded or doubled.",
}
COLUMNS = {
    "value": "The unit's value in the window, by default its daily mean.",
    "per": "The same for a ratio's denominator.",
    "before": "The value in the window before, which adjusts it.",
    "before_per": "The denominator in the window before.",
}


class ActivitySettings(Record):
    start: dt.date
    baseline_days: int
    known_gaps: list[dt.date]
    metrics: dict[str, MetricDefinition]
    source: ActivitySource | None


class ActivityFacts(SparseRecord):
    """What was read of the activity. A baseline without data has no days."""

    metrics: list[str]
    """The metrics that could be computed, in the order of the table."""
    problems: dict[str, str]
    """What is wrong with each of the other metrics."""
    first_day: dt.date | None = None
    last_day: dt.date | None = None
    days: int = 0
    days_before: int = 0
    days_of_phases: list[list[dt.date]] = omitted_if([])
    """In a ramp: for each earlier phase, the days that the data has reached."""
    days_without_data: list[dt.date] = []
    checks: list[Check]
    warnings: list[str]
    doubts: list[str] = omitted_if([])
    """Warnings about what may have been misread."""
    as_of: dt.date | None = None


Settings = TypeVar("Settings", bound=ActivitySettings)


def open_activity(
    context: StageContext[Settings], source: ActivitySource, period: WindowRequest
) -> Activity:
    metrics, gaps = context.settings.metrics.values(), context.settings.known_gaps
    measures = dict.fromkeys(measure for metric in metrics for measure in metric.measures)
    return Activity(context.reader, source, measures, context.engine.totals, gaps, period)


def write_metrics(
    context: StageContext[Settings],
    table: str,
    activity: Activity,
    window: Window,
    phases: Sequence[Window] = (),
) -> tuple[ActivityFacts, ActivityTotals]:
    """Store each metric in the window, in a ramp's earlier `phases`, and in the baseline before
    those.
    """
    settings, ids = context.settings, tables.unit_ids(context.input(graph_snapshot.STAGE).version)
    earlier = min([window, *phases]).before(settings.baseline_days)
    windows = [w for w in (window, earlier, *phases) if activity.days.keys() & w.days]
    reduced = activity.reduce(windows, ids)
    reached = {w: activity.days_covered(w) for w in windows}
    values, problems = _metrics(settings.metrics, reduced, reached)
    metrics = {name: Outcomes(own[window], own.get(earlier)) for name, own in values.items()}
    context.draft.write(table, tables.metrics_table(ids, metrics))
    if of_phases := [
        _of_phase(ids, at, {name: Outcomes(own[phase]) for name, own in values.items()})
        for at, phase in enumerate(phases, 1)
        if phase in reached
    ]:
        context.draft.write(EARLIER, pa.concat_tables(of_phases))
    context.draft.notes += reduced.notes
    rows = {day: activity.days.get(day, 0) for days in reached.values() for day in days}
    active = next(iter(reduced.active.values()))
    strangers = sorted(active.unknown_ids.sort()[:10].to_pylist())
    absent = [day for day in window.days if day not in activity.days]
    facts = ActivityFacts(
        metrics=list(metrics),
        problems=problems,
        first_day=window.first,
        last_day=reached[window][-1],
        days=len(reached[window]),
        days_before=len(reached.get(earlier, ())),
        days_of_phases=[reached.get(phase, []) for phase in phases],
        days_without_data=[day for day in absent if day not in settings.known_gaps],
        checks=[
            coverage_check(active.known, len(active.ids), strangers),
            *daily_checks(rows),
        ],
        warnings=[f"{name} is left out. {problem}" for name, problem in problems.items()],
        doubts=activity.table.warnings("The activity"),
    )
    return facts, reduced


def stored_outcomes(
    stored: StageOutput[Settings, ActivityFacts], wanted: list[Winsorizing]
) -> dict[str, Outcomes]:
    """The stored metrics by name. A faulty secondary one is left out; a faulty primary is
    an error.
    """
    if wanted and (problem := stored.facts.problems.get(wanted[0].name)):
        raise InputError(problem)
    found = tables.metrics_of(
        stored.version.read(columns=tables.METRIC_PARTS), stored.facts.metrics
    )
    return {
        m.name: replace(found[m.name], cap=m.cap, floor=m.floor) for m in wanted if m.name in found
    }


def _of_phase(ids: pa.Array, phase: int, metrics: dict[str, Outcomes]) -> pa.Table:
    rows = tables.metrics_table(ids, metrics)
    return rows.add_column(0, "phase", pa.repeat(pa.scalar(phase, pa.int32()), len(rows)))


def _metrics(
    wanted: dict[str, MetricDefinition],
    reduced: ActivityTotals,
    reached: dict[Window, list[dt.date]],
) -> tuple[dict[str, dict[Window, MetricValues]], dict[str, str]]:
    """Each sound metric's values by window, and what is wrong with each of the other metrics."""
    metrics, problems = {}, {}
    for name, metric in wanted.items():
        if fault := next(filter(None, map(reduced.problems.get, metric.measures)), None):
            problems[name] = fault
        else:
            metrics[name] = {
                window: metric.values([reduced.totals[m][at] for m in metric.measures], len(days))
                for at, (window, days) in enumerate(reached.items())
            }
    if not metrics:
        raise InputError(next(iter(problems.values())))
    return metrics, problems
