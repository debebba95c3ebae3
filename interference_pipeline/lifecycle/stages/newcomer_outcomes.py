"""The metrics of the newcomers: those in the exposure log who were not in the graph."""

import datetime as dt

import pyarrow as pa

from interference_pipeline.checks.completeness import coverage_check
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inputs.days import Window, WindowRequest
from interference_pipeline.lifecycle import related_experiments, tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import Stage, StageContext
from interference_pipeline.lifecycle.stages import _activity, exposures, graph_snapshot, outcomes
from interference_pipeline.lifecycle.stages._activity import ActivityFacts, ActivitySettings
from interference_pipeline.lifecycle.stages._metrics import metric_definitions


class Settings(ActivitySettings):
    first_start: dt.date
    """The day after the baseline, which in a ramp is the first phase's start."""


def _settings(run: RunContext) -> Settings:
    earlier = [phase.window.first for phase in related_experiments.earlier_phases(run)]
    return Settings(
        start=run.spec.start,
        first_start=min([run.spec.start, *earlier]),
        baseline_days=run.baseline_days,
        known_gaps=related_experiments.known_gaps(run),
        metrics=metric_definitions(run.spec),
        source=run.spec.activity,
    )


def _build(context: StageContext[Settings]) -> ActivityFacts:
    """Total the same days as the graph's units have. A newcomer without activity has 0."""
    settings, last_day = context.settings, context.input(outcomes.STAGE).facts.last_day
    assert settings.source and last_day
    window = Window(settings.start, last_day)
    baseline = Window(settings.first_start, last_day).before(settings.baseline_days)
    request = WindowRequest(last_day, Window(baseline.first, last_day).length)
    activity = _activity.open_activity(context, settings.source, request)
    of_graph = tables.unit_ids(context.input(graph_snapshot.STAGE).version)
    ids = tables.unit_ids(context.input(exposures.STAGE).version, exposures.NEWCOMERS)
    windows = [w for w in (window, baseline) if activity.days.keys() & w.days]
    # With the graph's units beside them, the ids are matched and checked as they were for those.
    totals = activity.reduce(windows, pa.concat_arrays([ids, of_graph]))
    values, problems = _activity.compute_metrics(settings.metrics, activity, totals)
    theirs = {
        m: {w: v[: len(ids)] for w, v in by_window.items()} for m, by_window in values.items()
    }
    metrics = {name: Outcomes(v[window], v.get(baseline)) for name, v in theirs.items()}
    context.draft.write(STAGE.name, tables.metrics_table(ids, metrics))
    coverage = coverage_check(*_activity.coverage(totals), with_newcomers=True)
    return ActivityFacts(metrics=list(metrics), problems=problems, checks=[coverage], warnings=[])


STAGE: Stage[Settings, ActivityFacts] = Stage(
    name="newcomer_outcomes",
    description="A row per newcomer and metric. Needed only with `newcomers: true`.",
    progress_label="Reading the newcomers' outcomes",
    group="analysis",
    revision=1,
    reads=[graph_snapshot.STAGE, outcomes.STAGE, exposures.STAGE],
    sources=[_activity.ACTIVITY],
    is_needed=lambda spec: spec.analysis.newcomers,
    settings_model=Settings,
    facts_model=ActivityFacts,
    settings=_settings,
    build=_build,
    columns=_activity.COLUMNS,
)
