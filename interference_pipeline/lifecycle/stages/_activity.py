"""What the baseline and the outcomes share: the user's activity, reduced to a window of days."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import pyarrow as pa

from interference_pipeline.checks.completeness import coverage_check, daily_checks
from interference_pipeline.errors import InputError
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.result import Check
from interference_pipeline.inference.result_parts import PeriodDays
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
"""The table of the metrics in a ramp's earlier phases."""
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


class WeekDays(PeriodDays):
    days: int
    """The number of its days that have data."""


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
    history: list[str] = omitted_if([])
    """The names of the columns of the table `earlier_windows` that hold a window's values."""
    weeks: list[WeekDays] = omitted_if([])
    """The weeks in the table `weekly_outcomes`."""


Settings = TypeVar("Settings", bound=ActivitySettings)


def open_activity(
    context: StageContext[Settings], source: ActivitySource, request: WindowRequest
) -> Activity:
    """Open the user's activity for the metrics' measures and the requested days."""
    metrics, gaps = context.settings.metrics.values(), context.settings.known_gaps
    measures = dict.fromkeys(measure for metric in metrics for measure in metric.measures)
    return Activity(context.reader, source, measures, context.engine.totals, gaps, request)


def write_metrics(
    context: StageContext[Settings],
    table: str,
    activity: Activity,
    window: Window,
    phases: Sequence[Window] = (),
    also: Sequence[Window] = (),
) -> tuple[ActivityFacts, ActivityTotals]:
    """Store each metric in the window, in a ramp's earlier `phases`, and in the baseline before.

    Returns the stage's facts, and the totals by unit that the metrics were computed from. These
    `also` cover some parts of those windows, which spares a second pass over their rows.
    """
    settings, ids = context.settings, tables.unit_ids(context.input(graph_snapshot.STAGE).version)
    baseline = min([window, *phases]).before(settings.baseline_days)
    windows = [w for w in (window, baseline, *phases, *also) if activity.days.keys() & w.days]
    sums = activity.reduce(windows, ids)
    days_covered = {w: activity.days_covered(w) for w in windows}
    values, problems = compute_metrics(settings.metrics, activity, sums)
    metrics = {name: Outcomes(v[window], v.get(baseline)) for name, v in values.items()}
    context.draft.write(table, tables.metrics_table(ids, metrics))
    if phase_tables := [
        _phase_table(ids, at, {name: Outcomes(v[phase]) for name, v in values.items()})
        for at, phase in enumerate(phases, 1)
        if phase in days_covered
    ]:
        context.draft.write(EARLIER, pa.concat_tables(phase_tables))
    context.draft.notes += sums.notes
    rows_by_day = {day: activity.days.get(day, 0) for days in days_covered.values() for day in days}
    missing_days = [day for day in window.days if day not in activity.days]
    facts = ActivityFacts(
        metrics=list(metrics),
        problems=problems,
        first_day=window.first,
        last_day=days_covered[window][-1],
        days=len(days_covered[window]),
        days_before=len(days_covered.get(baseline, ())),
        days_of_phases=[days_covered.get(phase, []) for phase in phases],
        days_without_data=[day for day in missing_days if day not in settings.known_gaps],
        checks=[coverage_check(*coverage(sums)), *daily_checks(rows_by_day)],
        warnings=[f"{name} is left out. {problem}" for name, problem in problems.items()],
        doubts=activity.table.warnings("The activity"),
    )
    return facts, sums


def coverage(totals: ActivityTotals) -> tuple[int, int, list[str]]:
    """The number of active ids that are units, the number of all, and the first few others."""
    active = next(iter(totals.active.values()))
    return active.known, len(active.ids), sorted(active.unknown_ids.sort()[:10].to_pylist())


def stored_outcomes(
    output: StageOutput[Settings, ActivityFacts], limits: list[Winsorizing]
) -> dict[str, Outcomes]:
    """The stored metrics by name, with the caps and floors of `limits`, whose first is the primary.

    A faulty secondary metric is left out, and a faulty primary one is an error.
    """
    if limits and (problem := output.facts.problems.get(limits[0].name)):
        raise InputError(problem)
    rows = output.version.read(columns=tables.METRIC_PARTS)
    metrics = tables.metrics_of(rows, output.facts.metrics)
    limits = [limit for limit in limits if limit.name in metrics]
    return {m.name: replace(metrics[m.name], cap=m.cap, floor=m.floor) for m in limits}


def _phase_table(ids: pa.Array, phase: int, metrics: dict[str, Outcomes]) -> pa.Table:
    rows = tables.metrics_table(ids, metrics)
    return rows.add_column(0, "phase", pa.repeat(pa.scalar(phase, pa.int32()), len(rows)))


def compute_metrics(
    definitions: dict[str, MetricDefinition], activity: Activity, sums: ActivityTotals
) -> tuple[dict[str, dict[Window, MetricValues]], dict[str, str]]:
    """Each computable metric's values by window, and what is wrong with each other metric."""
    metrics, problems = {}, {}
    days_covered = {window: activity.days_covered(window) for window in sums.windows}
    for name, metric in definitions.items():
        if problem := next(filter(None, map(sums.problems.get, metric.measures)), None):
            problems[name] = problem
        else:
            metrics[name] = {
                window: metric.values([sums.totals[m][at] for m in metric.measures], len(days))
                for at, (window, days) in enumerate(days_covered.items())
            }
    if not metrics:
        raise InputError(next(iter(problems.values())))
    return metrics, problems
