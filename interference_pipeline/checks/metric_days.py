"""Does each metric have its data on every day? A renamed event or a blank column takes it away."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import median

from interference_pipeline.checks.completeness import format_days
from interference_pipeline.checks.grading import Finding, merge_findings
from interference_pipeline.choices import MetricBlank
from interference_pipeline.inference.result import Check

Counts = Mapping[dt.date, int]

NAME = "metrics_complete"
WARN_P_VALUE, FAIL_P_VALUE = 1e-4, 1e-8
"""The levels for a run of empty days. They are strict, as every run of every metric is tested."""
MIN_SHARE, STANDARD_ERRORS = 0.65, 5
"""Days are low if they have under this share of the expected rows, by so many standard errors."""
SELDOM_BLANK, MORE_BLANKS = 0.05, 0.1
"""A column is seldom blank under the first share. A day stands out with the second share more."""
SATURDAY = 5


@dataclass(frozen=True)
class DailyCounts:
    """The rows of one column of a metric, on each day that has arrived."""

    metric: str
    column: str
    values: Counts
    """By day, the rows that the metric's `where` keeps and that have a value other than 0."""
    blanks: Counts
    """By day, the kept rows with a blank. Empty for a column that is counted rather than summed."""
    blank: MetricBlank | None
    """What the experiment file says that a blank means."""


def metric_days_check(columns: Sequence[DailyCounts], rows: Counts, start: dt.date) -> Check:
    """Look in each column for days that are empty, often blank or low, in that order.

    `rows` counts all of the activity's rows by day. The days before `start` are the baseline.
    """
    rows, findings = dict(sorted(rows.items())), []
    for counts in columns:
        empty = list(_empty_days(counts, rows, start))
        findings += empty or _blank_days(counts, rows, start) or _low_days(counts, rows, start)
    return merge_findings(NAME, findings, "No metric has a day on which its data is missing.")


def _empty_days(counts: DailyCounts, rows: Counts, start: dt.date) -> Iterator[Finding]:
    """Find runs of days with no value, if the metric's other days make them too unlikely."""
    values = counts.values
    if not _has_history(values, start):
        # An event that comes with the feature has no history.
        rows = {day: n for day, n in rows.items() if day >= start}
    runs = [list(run) for is_empty, run in groupby(rows, lambda day: values[day] <= 0) if is_empty]
    chances = [(run, _p_value_of_gap(run, values, rows)) for run in runs]
    if not (days := [day for run, chance in chances if chance < WARN_P_VALUE for day in run]):
        return
    is_broken = _is_daily(values, rows) and any(
        chance < FAIL_P_VALUE and run[-1] >= start and not _is_first_weekend(run, rows)
        for run, chance in chances
    )
    daily_rows = median(values[day] for day in rows if values[day])
    is_blank = any(counts.blanks.get(day) for day in days)
    cause = f"Its column {counts.column!r} is blank on them. Load the values"
    if not is_blank:
        cause = "If an event was renamed, list both names under `where`. Otherwise load its rows"
    yield Finding(
        counts.metric,
        "fail" if is_broken and counts.blank != "unmeasured" else "warn",
        f"{counts.metric} has no data on {format_days(days)}, though it has about "
        f"{daily_rows:,.0f} rows on other days. {cause}, or list those days under `known_gaps`.",
    )


def _p_value_of_gap(run: list[dt.date], values: Counts, rows: Counts) -> float:
    """The chance that none of the metric's rows falls on these days, given its other days.

    Rows are taken to follow the activity's own volume and weekdays, and to come in bursts as large
    as the other days show (a negative binomial law).
    """
    others = {day: n for day, n in rows.items() if day not in run}
    if not (total := sum(values[day] for day in others)):
        return 1.0
    expected = sum(rows[day] * _usual_rate(day, values, others) for day in run)
    dispersion = _dispersion(values, others)
    bursts = total * math.log(dispersion) / (dispersion - 1) if dispersion > 1 else total
    return math.exp(-bursts * math.log1p(expected / total))


def _usual_rate(day: dt.date, values: Counts, reference: Counts) -> float:
    """The metric's share of the rows on the reference days, or on this weekday if that is less."""
    same_weekday = {other: n for other, n in reference.items() if other.weekday() == day.weekday()}
    return min(_rate(values, reference), _rate(values, same_weekday or reference))


def _rate(values: Counts, rows: Counts) -> float:
    """The total of `values` over the total of `rows`, on the days of `rows`."""
    return sum(values[day] for day in rows) / sum(rows.values())


def _dispersion(values: Counts, rows: Counts) -> float:
    """Pearson's ratio of the daily counts' variance to their mean, and at least 1."""
    rate = _rate(values, rows)
    squares = sum((values[day] - rate * n) ** 2 / (rate * n) for day, n in rows.items())
    return max(1.0, squares / max(1, len(rows) - 1))


def _is_daily(values: Counts, rows: Counts) -> bool:
    """Whether a metric has rows on most days, or daily until it stopped or since it began.

    A monthly payout or a short campaign has neither.
    """
    has_values = [values[day] > 0 for day in rows]
    return 2 * sum(has_values) >= len(has_values) or all(has_values[:3]) or all(has_values[-3:])


def _is_first_weekend(days: Sequence[dt.date], rows: Counts) -> bool:
    """Whether these are weekend days, and no other such day shows what is usual for them."""
    weekdays = {day.weekday() for day in days}
    other_weekdays = {day.weekday() for day in rows if day not in days}
    return min(weekdays) >= SATURDAY and not weekdays <= other_weekdays


def _has_history(values: Counts, start: dt.date) -> bool:
    return any(n for day, n in values.items() if day < start)


def _reference_days(rows: Counts, values: Counts, start: dt.date) -> dict[dt.date, int]:
    """The days that show what is usual: the baseline's, or else the first three."""
    if _has_history(values, start):
        return {day: n for day, n in rows.items() if day < start}
    return dict([(day, n) for day, n in rows.items() if day >= start][:3])


def _blank_days(counts: DailyCounts, rows: Counts, start: dt.date) -> list[Finding]:
    """Find the days on which a column that is usually filled is often blank."""
    if counts.blank == "zero" or not any(counts.blanks.values()):
        return []
    totals = {day: counts.values[day] + counts.blanks[day] for day in rows}
    reference = {day: totals[day] for day in _reference_days(rows, counts.values, start)}
    if not any(reference.values()) or (rate := _rate(counts.blanks, reference)) > SELDOM_BLANK:
        return []
    excess = {day: counts.blanks[day] - rate * n for day, n in totals.items() if day >= start}
    days = [
        day
        for day, extra in excess.items()
        if extra > max(MORE_BLANKS * totals[day], STANDARD_ERRORS * (1 + rate * totals[day]) ** 0.5)
    ]
    if not days:
        return []
    share = _rate(counts.blanks, {day: totals[day] for day in days})
    summary = (
        f"In {counts.metric}, {counts.column!r} is blank on {share:.0%} of the rows on "
        f"{format_days(days)}, against {rate:.0%} before."
    )
    if counts.blank == "unmeasured":
        return [Finding(counts.metric, "warn", f"{summary} Those rows are left out.")]
    cure = (
        "The blanks count as 0. Load the values, or give the metric `blank: unmeasured` to leave "
        "those rows out, or `blank: zero` if they are right."
    )
    return [Finding(counts.metric, "fail", f"{summary} {cure}")]


def _low_days(counts: DailyCounts, rows: Counts, start: dt.date) -> list[Finding]:
    """Find one day, or all days from some day on, with far fewer rows than usual.

    This only warns, since the treatment could have that effect too.
    """
    values, reference = counts.values, _reference_days(rows, counts.values, start)
    if not any(values[day] for day in reference):
        return []
    # More rows of other events are no reason to expect more of this one.
    usual_rows, dispersion = median(reference.values()), _dispersion(values, reference)
    expected = {
        day: min(n, usual_rows) * _usual_rate(day, values, reference)
        for day, n in rows.items()
        if day >= start and day not in reference and not _is_first_weekend([day], reference)
    }

    def shortfall(days: list[dt.date]) -> float:
        """The days' missing rows in standard errors; 0 if most of the expected rows are there."""
        count, mean = sum(values[day] for day in days), sum(expected[day] for day in days)
        std_error = math.sqrt(dispersion * mean * (1 + len(days) / len(reference)))
        return (mean - count) / std_error if count < MIN_SHARE * mean else 0

    later_days = list(expected)
    spans = [later_days[at:] for at in range(len(later_days))] + [[day] for day in later_days]
    if not spans or shortfall(days := max(spans, key=shortfall)) < STANDARD_ERRORS:
        return []
    share = sum(values[day] for day in days) / sum(expected[day] for day in days)
    message = (
        f"{counts.metric} has only {share:.0%} of its usual rows on {format_days(days)}. Unless "
        "the treatment or the season did that, check whether its event was renamed or lost for "
        "some users."
    )
    return [Finding(counts.metric, "warn", message)]
