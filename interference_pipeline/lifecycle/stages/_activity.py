"""What the baseline and the outcomes share: the user's activity, reduced to a window of days."""

import datetime as dt
from dataclasses import replace
from typing import TypeVar

from interference_pipeline.arrays import Floats
from interference_pipeline.checks.completeness import coverage, daily_checks
from interference_pipeline.choices import Aggregate
from interference_pipeline.errors import InputError
from interference_pipeline.inference.outcomes import Observed, Values
from interference_pipeline.inference.result import Check
from interference_pipeline.inputs.tables.activity import Activity, Reduction, Window, count_of
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stage import Stored, UserSource, Work
from interference_pipeline.lifecycle.stages import graph_snapshot
from interference_pipeline.lifecycle.stages._settings import CappedMetric
from interference_pipeline.record import Record, SparseRecord, omitted_if
from interference_pipeline.spec import ActivitySource, Experiment

ACTIVITY = UserSource(
    "activity", "Your activity: a row per unit and day, or per event.", lambda spec: [spec.activity]
)
CHECKS = {
    "graph_covers_activity": "The graph has at least 90% of the ids that were active.",
    "no_missing_days": "The activity has rows on every day, or the day is a known gap.",
    "even_daily_rows": "No day has so few or so many rows that it looks half loaded or doubled.",
}
COLUMNS = {
    "value": "The unit's daily mean in the window.",
    "per": "The same for a ratio's denominator.",
    "before": "The value in the window before, which adjusts it.",
    "before_per": "The denominator in the window before.",
}


class Totalled(Record):
    """A metric without its cap, which changes no unit's totals."""

    column: str
    per: str | None
    aggregate: Aggregate


class ActivitySettings(Record):
    start: dt.date
    baseline_days: int
    known_gaps: list[dt.date]
    metrics: dict[str, Totalled]
    source: ActivitySource | None


class ActivityFacts(SparseRecord):
    """A baseline without data has no days."""

    metrics: list[str]
    """The sound ones, in the order of the table."""
    problems: dict[str, str]
    """What is wrong with each of the others."""
    first_day: dt.date | None = None
    last_day: dt.date | None = None
    days: int = 0
    days_before: int = 0
    days_without_data: list[dt.date] = []
    checks: list[Check]
    warnings: list[str]
    doubts: list[str] = omitted_if([])
    """What may have been misread."""
    as_of: dt.date | None = None


Settings = TypeVar("Settings", bound=ActivitySettings)


def totalled_metrics(spec: Experiment) -> dict[str, Totalled]:
    """By name, since their order changes no unit's totals either."""
    return {
        name: Totalled(column=metric.column, per=metric.per, aggregate=metric.aggregate)
        for name, metric in sorted(spec.metrics.items())
    }


def open_activity(work: Work[Settings], source: ActivitySource) -> Activity:
    summed: set[str] = set()
    counted: set[str] = set()
    for metric in work.settings.metrics.values():
        columns = counted if metric.aggregate == "count" else summed
        columns.update(name for name in (metric.column, metric.per) if name)
    return Activity(
        work.reader,
        source,
        sorted(summed),
        work.engine.totals,
        left_out=work.settings.known_gaps,
        counted=sorted(counted),
    )


def reduce(
    work: Work[Settings], table: str, activity: Activity, window: Window
) -> tuple[ActivityFacts, Reduction]:
    """Each metric in the window and in the baseline's length of days before it."""
    settings, ids = work.settings, tables.unit_ids(work.input(graph_snapshot.STAGE).version)
    earlier = window.before(settings.baseline_days)
    windows = [window, earlier] if activity.days.keys() & earlier.days else [window]
    reduced = activity.reduce(windows, ids)
    reached = [activity.reached(w) for w in windows]
    metrics, problems = _metrics(settings.metrics, reduced, [len(days) for days in reached])
    work.draft.write(table, tables.metrics_table(ids, metrics))
    work.draft.notes += reduced.notes
    rows = {day: activity.days.get(day, 0) for days in reached for day in days}
    absent = [day for day in window.days if day not in activity.days]
    facts = ActivityFacts(
        metrics=list(metrics),
        problems=problems,
        first_day=window.first,
        last_day=reached[0][-1],
        days=len(reached[0]),
        days_before=len(reached[1]) if len(reached) > 1 else 0,
        days_without_data=[day for day in absent if day not in settings.known_gaps],
        checks=[
            coverage(reduced.known_ids, len(reduced.ids), reduced.strangers),
            *daily_checks(rows),
        ],
        warnings=[f"{name} is left out. {problem}" for name, problem in problems.items()],
        doubts=activity.table.warnings("The activity"),
    )
    return facts, reduced


def observed_metrics(
    stored: Stored[Settings, ActivityFacts], wanted: list[CappedMetric]
) -> dict[str, Observed]:
    """A fault in a secondary metric leaves that one out. The primary one has to be sound."""
    if wanted and (problem := stored.facts.problems.get(wanted[0].name)):
        raise InputError(problem)
    found = tables.metrics_of(stored.version, stored.facts.metrics)
    return {m.name: replace(found[m.name], cap=m.cap) for m in wanted if m.name in found}


def _metrics(
    wanted: dict[str, Totalled], reduced: Reduction, days: list[int]
) -> tuple[dict[str, Observed], dict[str, str]]:
    """The sound metrics, and what is wrong with each of the others."""
    metrics, problems = {}, {}
    for name, metric in wanted.items():
        keys = [totals_key(metric, column) for column in (metric.column, metric.per) if column]
        if fault := next(filter(None, map(reduced.problems.get, keys)), None):
            problems[name] = fault
        else:
            during, *before = (_values(reduced, metric, *window) for window in enumerate(days))
            metrics[name] = Observed(during, before[0] if before else None)
    if not metrics:
        raise InputError(next(iter(problems.values())))
    return metrics, problems


def totals_key(metric: Totalled, column: str) -> str:
    return count_of(column) if metric.aggregate == "count" else column


def _values(reduced: Reduction, metric: Totalled, window: int, days: int) -> Values:
    def of(column: str) -> Floats:
        total = reduced.totals[totals_key(metric, column)][window]
        return (total > 0).astype(float) if metric.aggregate == "any" else total / days

    return Values(of(metric.column), of(metric.per) if metric.per else None)
