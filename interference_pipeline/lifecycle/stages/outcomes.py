"""The metrics during the experiment."""

import datetime as dt

from interference_pipeline.errors import NotYet
from interference_pipeline.inputs.tables.activity import Window
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stage import Stage, Work
from interference_pipeline.lifecycle.stages import _activity, graph_snapshot
from interference_pipeline.lifecycle.stages._activity import ActivityFacts, ActivitySettings


class Settings(ActivitySettings):
    end: dt.date


def _settings(run: Run) -> Settings:
    return Settings(
        start=run.spec.start,
        end=run.spec.end,
        baseline_days=run.baseline_days,
        known_gaps=run.spec.known_gaps,
        metrics=_activity.totalled_metrics(run.spec),
        source=run.spec.activity,
    )


def _build(work: Work[Settings]) -> ActivityFacts:
    settings = work.settings
    assert settings.source
    activity = _activity.open_activity(work, settings.source)
    window = Window(settings.start, settings.end)
    if activity.days.keys() & window.days:
        return _activity.reduce(work, "outcomes", activity, window)
    span = (
        f"runs from {min(activity.days)} to {max(activity.days)}" if activity.days else "is empty"
    )
    if settings.known_gaps:
        span += ", leaving out `known_gaps`"
    raise NotYet(
        f"{activity.table.name} has no day from {window.first} to {window.last} yet; it "
        f"{span}. Analyze again when the data has come, or rehearse with `interference simulate`."
    )


STAGE = Stage(
    name="outcomes",
    description=(
        "A row per unit and metric: its daily mean in the experiment and before it. Skipped until "
        "launch."
    ),
    doing="Reading the outcomes",
    phase="analysis",
    revision=2,
    reads=[graph_snapshot.STAGE],
    sources=[_activity.ACTIVITY],
    settings_model=Settings,
    facts_model=ActivityFacts,
    settings=_settings,
    build=_build,
    columns=_activity.COLUMNS,
    checks=_activity.CHECKS,
)
