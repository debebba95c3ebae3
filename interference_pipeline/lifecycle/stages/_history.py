"""The covariate `history`: the metrics in several more windows before the experiment."""

import datetime as dt

from interference_pipeline.arrays import Array
from interference_pipeline.errors import InputError
from interference_pipeline.inference.outcomes import Outcomes, attach_covariates
from interference_pipeline.inputs.days import YEAR_DAYS, Window
from interference_pipeline.inputs.interpret.activity import Activity, ActivityTotals
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stage import StageContext
from interference_pipeline.lifecycle.stages import _activity, graph_snapshot
from interference_pipeline.lifecycle.stages._activity import ActivityFacts
from interference_pipeline.spec import Analysis
from interference_pipeline.warehouse.versions import Version

TABLE = "earlier_windows"
RECENT_DAYS = (3, 7)


def history_days(baseline_days: int) -> int:
    """How far before the start the history reaches."""
    return max(YEAR_DAYS, 4 * baseline_days)


def recent_windows(baseline: Window) -> list[Window]:
    """The baseline's last days."""
    return [Window.ending(baseline.last, days) for days in RECENT_DAYS if days < baseline.length]


def older_windows(baseline: Window) -> list[Window]:
    """Before the baseline: a window as long, one twice as long, and the rest of the history."""
    previous = baseline.before(baseline.length)
    earlier = previous.before(2 * baseline.length)
    rest = history_days(baseline.length) - 4 * baseline.length
    return [previous, earlier, *([earlier.before(rest)] if rest else [])]


def write_history(
    context: StageContext[_activity.Settings],
    activity: Activity,
    baseline: Window,
    totals: ActivityTotals,
    facts: ActivityFacts,
) -> ActivityFacts:
    """Store the metrics in each window that has data, and name those windows in the facts.

    `totals` already has the recent windows. The older ones are totalled apart, so that a fault in
    old data costs only them, and cannot change the outcomes.
    """
    ids = tables.unit_ids(context.input(graph_snapshot.STAGE).version)
    definitions = {name: context.settings.metrics[name] for name in facts.metrics}
    values, _ = _activity.compute_metrics(definitions, activity, totals)
    windows, doubts = [w for w in recent_windows(baseline) if w in totals.windows], facts.doubts
    if older := [w for w in older_windows(baseline) if activity.days.keys() & w.days]:
        try:
            found, problems = _activity.compute_metrics(
                definitions, activity, activity.reduce(older, ids)
            )
            for problem in problems.values():
                raise InputError(problem)
            values, windows = {name: values[name] | found[name] for name in values}, windows + older
        except InputError as error:
            doubts = [*doubts, f"The history before the baseline is not used. {error}"]
    names = {window: _column_name(activity.days_covered(window)) for window in windows}
    if names:
        columns = {metric: {names[w]: v[w] for w in windows} for metric, v in values.items()}
        context.draft.write(TABLE, tables.windows_table(ids, columns))
    return facts.model_copy(
        update={"doubts": doubts, "history": list(dict.fromkeys(names.values()))}
    )


def with_covariates(
    metrics: dict[str, Outcomes],
    analysis: Analysis,
    version: Version,
    facts: ActivityFacts,
    attributes: list[Array],
) -> dict[str, Outcomes]:
    """The stored metrics, each with the covariates that the analysis names."""
    if not analysis.covariates:
        return metrics
    windows = tables.windows_of(version, TABLE, facts.metrics, facts.history)
    return attach_covariates(metrics, analysis.covariates, windows, attributes)


def _column_name(days: list[dt.date]) -> str:
    return f"from_{days[0]:%Y_%m_%d}_to_{days[-1]:%Y_%m_%d}"
