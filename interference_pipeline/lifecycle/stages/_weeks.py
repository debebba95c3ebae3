"""The experiment's weeks: how its days are cut into them, and the metrics in each."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

from interference_pipeline.inference.outcomes import Outcomes, Period
from interference_pipeline.inputs.days import ONE_DAY, Window
from interference_pipeline.inputs.interpret.activity import Activity, ActivityTotals
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stage import StageContext, StageOutput
from interference_pipeline.lifecycle.stages import _activity, graph_snapshot
from interference_pipeline.lifecycle.stages._activity import ActivityFacts, WeekDays

TABLE = "weekly_outcomes"
WEEK, MAX_PERIODS = 7, 13


def weeks_of(window: Window) -> dict[str, Window]:
    """The window's weeks by name; or its thirds, if it is shorter than two weeks.

    Up to three last days join the week before. Over MAX_PERIODS weeks, several make one period.
    """
    if window.length < 2 * WEEK:
        thirds = range(3 if window.length >= 3 else 0)
        starts = {f"third {at + 1}": at * window.length // 3 for at in thirds}
    else:
        weeks = round(window.length / WEEK)
        step = -(-weeks // MAX_PERIODS)
        spans = ((at, min(weeks, at + step)) for at in range(0, weeks, step))
        starts = {
            f"week {b}" if b == a + 1 else f"weeks {a + 1} to {b}": WEEK * a for a, b in spans
        }
    days = [window.first + dt.timedelta(at) for at in (*starts.values(), window.length)]
    return {
        name: Window(a, b - ONE_DAY) for name, (a, b) in zip(starts, pairwise(days), strict=True)
    }


def write_weeks(
    context: StageContext[_activity.Settings],
    activity: Activity,
    weeks: Mapping[str, Window],
    totals: ActivityTotals,
    facts: ActivityFacts,
) -> ActivityFacts:
    """Store the metrics in each week that `totals` has, and list those weeks in the facts."""
    if len(weeks := {name: w for name, w in weeks.items() if w in totals.windows}) < 2:
        return facts
    definitions = {name: context.settings.metrics[name] for name in facts.metrics}
    values, _ = _activity.compute_metrics(definitions, activity, totals)
    columns = {m: {_column(name): v[w] for name, w in weeks.items()} for m, v in values.items()}
    ids = tables.unit_ids(context.input(graph_snapshot.STAGE).version)
    context.draft.write(TABLE, tables.windows_table(ids, columns))
    covered = {name: activity.days_covered(window) for name, window in weeks.items()}
    listed = [
        WeekDays(name=n, first_day=d[0], last_day=d[-1], days=len(d)) for n, d in covered.items()
    ]
    return facts.model_copy(update={"weeks": listed})


def with_weeks(
    output: StageOutput[_activity.Settings, ActivityFacts], metrics: dict[str, Outcomes]
) -> dict[str, Outcomes]:
    """The stored metrics, each with its weeks."""
    weeks = output.facts.weeks
    names = [_column(week.name) for week in weeks]
    stored = tables.windows_of(output.version, TABLE, output.facts.metrics, names)

    def periods(metric: str) -> list[Period]:
        grows = output.settings.metrics[metric].grows_with_the_days
        return [
            Period(week.name, week.first_day, week.last_day, values, week.days if grows else None)
            for week, values in zip(weeks, stored[metric], strict=True)
        ]

    return {name: replace(metric, weeks=periods(name)) for name, metric in metrics.items()}


def _column(name: str) -> str:
    return name.replace(" ", "_")
