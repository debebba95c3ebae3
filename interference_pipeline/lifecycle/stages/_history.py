"""The covariate `history`: the metrics in several more windows before the experiment."""

import datetime as dt
from dataclasses import replace

import pyarrow as pa

from interference_pipeline.arrays import Array
from interference_pipeline.errors import InputError
from interference_pipeline.inference.outcomes import Covariates, Outcomes
from interference_pipeline.inputs.days import YEAR_DAYS, Window
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stage import StageContext
from interference_pipeline.lifecycle.stages import _activity, graph_snapshot
from interference_pipeline.lifecycle.stages._activity import ActivityFacts
from interference_pipeline.spec import HISTORY, Analysis
from interference_pipeline.warehouse.versions import Version

TABLE = "history"
RECENT_DAYS = (3, 7)


def history_days(baseline_days: int) -> int:
    """How far before the start the history reaches."""
    return max(YEAR_DAYS, 4 * baseline_days)


def history_windows(baseline: Window) -> list[Window]:
    """The baseline's last days; a window as long before it; one twice as long; and the rest."""
    recent = [Window.ending(baseline.last, days) for days in RECENT_DAYS if days < baseline.length]
    previous = baseline.before(baseline.length)
    earlier = previous.before(2 * baseline.length)
    rest = history_days(baseline.length) - 4 * baseline.length
    return [*recent, previous, earlier, *([earlier.before(rest)] if rest else [])]


def write_history(
    context: StageContext[_activity.Settings],
    activity: Activity,
    baseline: Window,
    facts: ActivityFacts,
) -> ActivityFacts:
    """Store the metrics in each window that has data, and add those windows to the facts.

    These rows are totalled apart, so that a fault in old data costs only the history.
    """
    windows = [w for w in history_windows(baseline) if activity.days.keys() & w.days]
    if not windows:
        return facts
    ids = tables.unit_ids(context.input(graph_snapshot.STAGE).version)
    definitions = {name: context.settings.metrics[name] for name in facts.metrics}
    days_covered = {window: activity.days_covered(window) for window in windows}
    try:
        totals = activity.reduce(windows, ids)
        values, problems = _activity.compute_metrics(definitions, totals, days_covered)
    except InputError as error:
        values, problems = {}, dict.fromkeys(definitions, str(error))
    unused = "The history before the baseline is not used"
    doubts = [*facts.doubts, *dict.fromkeys(f"{unused}. {text}" for text in problems.values())]
    if values:
        parts = [{name: Outcomes(v[window]) for name, v in values.items()} for window in windows]
        context.draft.write(
            TABLE,
            pa.concat_tables(
                _window_table(ids, days_covered[window], metrics)
                for window, metrics in zip(windows, parts, strict=True)
            ),
        )
    return facts.model_copy(update={"doubts": doubts, "history": list(values)})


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
    windows, baselines = [], {}
    if HISTORY in analysis.covariates:
        baselines = {n: m.winsorized(m.before).pooled() for n, m in metrics.items() if m.before}
    if facts.history:
        rows = version.read(TABLE, tables.METRIC_PARTS)
        size = len(facts.history) * len(next(iter(metrics.values())).during.value)
        windows = [
            tables.metrics_of(rows.slice(at, size), facts.history)
            for at in range(0, len(rows), size)
        ]

    def covariates_of(name: str) -> Covariates:
        own_windows = [window[name].during for window in windows if name in window]
        others = [baseline for other, baseline in baselines.items() if other != name]
        return Covariates(analysis.covariates, own_windows, others, attributes)

    return {name: replace(m, covariates=covariates_of(name)) for name, m in metrics.items()}


def _window_table(ids: pa.Array, days: list[dt.date], metrics: dict[str, Outcomes]) -> pa.Table:
    rows = tables.metrics_table(ids, metrics)
    for name, day in (("last_day", days[-1]), ("first_day", days[0])):
        rows = rows.add_column(2, name, pa.repeat(day, len(rows)))
    return rows
