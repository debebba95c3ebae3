"""The checks on whether the activity's rows mean what the metrics take them to mean."""

import math
from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

from interference_pipeline.checks import completeness, logging_faults, metric_days
from interference_pipeline.checks.logging_faults import Blanks, FaultyRows, Repeats
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference.result import Check
from interference_pipeline.inputs.interpret.activity import (
    Activity,
    ActivityTotals,
    count_blank_rows,
    count_repeated_rows,
)
from interference_pipeline.inputs.interpret.measures import Measure
from interference_pipeline.lifecycle.stages._metrics import MetricDefinition

CHECKS = {
    metric_days.NAME: "No metric loses its data on some days, as when an event is renamed.",
    completeness.ROWS_USABLE: "Few rows are left out for a missing id or an impossible date.",
    logging_faults.BLANKS: "Blank values are as common in treatment as in control.",
    logging_faults.REPEATS: "Neither variant has more repeated rows, as retries would give it.",
}
ROWS_COMPARED, MIN_UNITS_COMPARED = 400_000, 5_000
"""Finding repeats takes memory for every row, so a large experiment is sampled by unit."""


def checks_by_day(
    activity: Activity, reduced: ActivityTotals, metrics: Mapping[str, MetricDefinition]
) -> list[Check]:
    """The checks that need no assignment. The first of the windows is the one under test."""
    days = activity.days_in(reduced.windows)
    columns = [
        metric_days.DailyCounts(
            name,
            measure.column,
            activity.daily_counts(measure, "some", days),
            activity.daily_counts(measure, "blank", days) if measure.kind == "sum" else {},
            metric.blank,
        )
        for name, metric in metrics.items()
        for measure in metric.measures
    ]
    return [
        metric_days.metric_days_check(columns, days, reduced.windows[0].first),
        completeness.unusable_rows_check(
            sum(days.values()),
            reduced.rows_without_id,
            activity.calendar.placeholders,
            activity.stray_rows(reduced.windows),
        ),
    ]


def checks_by_variant(
    activity: Activity,
    reduced: ActivityTotals,
    metrics: Mapping[str, MetricDefinition],
    assignment: Assignment,
) -> list[Check]:
    """The checks that compare the variants' blank and repeated rows."""
    blanks = logging_faults.blanks_check(
        assignment, list(_blanks(activity, reduced, metrics, assignment))
    )
    if not (found := reduced.deduplicated):
        repeats = _repeats(activity, reduced, metrics, assignment)
        return [blanks, logging_faults.repeats_check(assignment, repeats)]
    repeats = _repeats(activity, reduced, metrics, assignment) if found.dropped else None
    counts = found.rows, found.dropped, found.conflicting
    return [blanks, logging_faults.deduplication_check(assignment, repeats, *counts)]


def _blanks(
    activity: Activity,
    reduced: ActivityTotals,
    metrics: Mapping[str, MetricDefinition],
    assignment: Assignment,
) -> Iterator[Blanks]:
    days = activity.days_in(reduced.windows[:1])

    @cache
    def count_blanks(measure: Measure, other: Measure | None) -> FaultyRows:
        return count_blank_rows(activity, reduced, measure, other, assignment.taking_part)

    for name, metric in metrics.items():
        measures = metric.measures
        for at, measure in enumerate(measures):
            if measure.kind == "sum" and any(
                activity.daily_counts(measure, "blank", days).values()
            ):
                other = measures[1 - at] if metric.per else None
                found = count_blanks(measure, other)
                if found.faulty.any():
                    yield Blanks(name, measure.column, metric.blank, bool(other), found)


def _repeats(
    activity: Activity,
    reduced: ActivityTotals,
    metrics: Mapping[str, MetricDefinition],
    assignment: Assignment,
) -> Repeats | None:
    raised = {name: metric for name, metric in metrics.items() if metric.counts_each_row}
    if not (key := activity.event_key) or not (raised or reduced.deduplicated):
        return None
    units, window = np.flatnonzero(assignment.taking_part), reduced.windows[0]
    # By the first day's rows, so that the sample is the same at every look.
    expected = activity.days[min(activity.days_in(reduced.windows))] * window.length
    step = max(1, min(math.ceil(expected / ROWS_COMPARED), len(units) // MIN_UNITS_COMPARED))
    sample = np.zeros(len(assignment.variant), bool)
    sample[units[::step]] = True
    measures = [measure for metric in raised.values() for measure in metric.measures]
    found = count_repeated_rows(activity, reduced, key, measures, sample)
    return Repeats(found, list(raised), key.id_column.name if key.id_column else None, step > 1)
