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
"""The size of the sample of units in which repeats are sought, as that takes memory per row."""


def checks_by_day(
    activity: Activity, totals: ActivityTotals, metrics: Mapping[str, MetricDefinition]
) -> list[Check]:
    """The checks that need no assignment. The first of the windows is the one under test."""
    days = activity.days_in(totals.windows)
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
        metric_days.metric_days_check(columns, days, totals.windows[0].first),
        completeness.unusable_rows_check(
            sum(days.values()),
            totals.rows_without_id,
            activity.calendar.placeholders,
            activity.stray_rows(totals.windows),
        ),
    ]


def checks_by_variant(
    activity: Activity,
    totals: ActivityTotals,
    metrics: Mapping[str, MetricDefinition],
    assignment: Assignment,
) -> list[Check]:
    """The checks that compare the variants' blank and repeated rows."""
    blanks = list(_find_blanks(activity, totals, metrics, assignment))
    blanks_check = logging_faults.blanks_check(assignment, blanks)
    if not (events := totals.deduplicated):
        repeats = _find_repeats(activity, totals, metrics, assignment)
        return [blanks_check, logging_faults.repeats_check(assignment, repeats)]
    repeats = _find_repeats(activity, totals, metrics, assignment) if events.dropped else None
    counts = events.rows, events.dropped, events.conflicting
    return [blanks_check, logging_faults.deduplication_check(assignment, repeats, *counts)]


def _find_blanks(
    activity: Activity,
    totals: ActivityTotals,
    metrics: Mapping[str, MetricDefinition],
    assignment: Assignment,
) -> Iterator[Blanks]:
    """The blank rows by unit, for each summed column that has any in the window under test."""
    days = activity.days_in(totals.windows[:1])

    @cache
    def count_blanks(measure: Measure, other: Measure | None) -> FaultyRows:
        return count_blank_rows(activity, totals, measure, other, assignment.taking_part)

    for name, metric in metrics.items():
        measures = metric.measures
        for at, measure in enumerate(measures):
            is_sum = measure.kind == "sum"
            if is_sum and any(activity.daily_counts(measure, "blank", days).values()):
                other = measures[1 - at] if metric.per else None
                if (rows := count_blanks(measure, other)).faulty.any():
                    yield Blanks(name, measure.column, metric.blank, bool(other), rows)


def _find_repeats(
    activity: Activity,
    totals: ActivityTotals,
    metrics: Mapping[str, MetricDefinition],
    assignment: Assignment,
) -> Repeats | None:
    """The repeated rows in a sample of units; None if repeats cannot be found or do not matter."""
    row_metrics = {name: metric for name, metric in metrics.items() if metric.counts_each_row}
    if not (key := activity.event_key) or not (row_metrics or totals.deduplicated):
        return None
    units, window = np.flatnonzero(assignment.taking_part), totals.windows[0]
    # Extrapolated from the first day's rows, so that the sample is the same at every look.
    expected_rows = activity.days[min(activity.days_in(totals.windows))] * window.length
    step = max(1, min(math.ceil(expected_rows / ROWS_COMPARED), len(units) // MIN_UNITS_COMPARED))
    sample = np.zeros(len(assignment.variant), bool)
    sample[units[::step]] = True
    measures = [measure for metric in row_metrics.values() for measure in metric.measures]
    rows = count_repeated_rows(activity, totals, key, measures, sample)
    return Repeats(rows, list(row_metrics), key.id_column.name if key.id_column else None, step > 1)
