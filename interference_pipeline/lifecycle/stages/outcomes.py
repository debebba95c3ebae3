"""The metrics during the experiment."""

import datetime as dt
import math

import numpy as np
import pyarrow as pa

from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import ARMS, VARIANTS
from interference_pipeline.errors import NotYet, count
from interference_pipeline.inputs.days import Period, Window
from interference_pipeline.inputs.interpret.activity import Activity, ActivityTotals
from interference_pipeline.lifecycle import kin, tables
from interference_pipeline.lifecycle.kin import Phase
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stage import Stage, Work
from interference_pipeline.lifecycle.stages import (
    _activity,
    _data_checks,
    arm_assignments,
    graph_snapshot,
)
from interference_pipeline.lifecycle.stages._activity import ActivityFacts, ActivitySettings
from interference_pipeline.lifecycle.stages._metrics import Totalled, totalled_metrics
from interference_pipeline.record import omitted_if

BY_DAY = "outcomes_by_day"
BY_DAY_COLUMNS = pa.schema(
    {"metric": "string", "day": "date32", "arm": "string", "variant": "string"}
    | {"units": "int64", "value": "float64"}
)
MOST_UNITS_BY_DAY = 250_000
"""That table is only for looking at, so of more units it takes every second, third and so on."""


class Settings(ActivitySettings):
    end: dt.date
    earlier: list[Phase] = omitted_if([])


def _settings(run: Run) -> Settings:
    return Settings(
        start=run.spec.start,
        end=run.spec.end,
        baseline_days=run.baseline_days,
        earlier=kin.earlier_phases(run),
        known_gaps=kin.known_gaps(run),
        metrics=totalled_metrics(run.spec),
        source=run.spec.activity,
    )


def _build(work: Work[Settings]) -> ActivityFacts:
    settings = work.settings
    assert settings.source
    window = Window(settings.start, settings.end)
    phases = [phase.window for phase in settings.earlier]
    ramp = Window(min([window, *phases]).first, window.last)
    period = Period(window.last, ramp.length + settings.baseline_days)
    activity = _activity.open_activity(work, settings.source, period)
    if activity.days.keys() & window.days:
        facts, reduced = _activity.reduce(work, "outcomes", activity, window, phases)
        drawn = tables.assignment_of(work.input(arm_assignments.STAGE).version)
        sound = {name: settings.metrics[name] for name in facts.metrics}
        work.draft.write(BY_DAY, _by_day(activity, window, reduced, sound, drawn))
        checks = [
            *facts.checks,
            *_data_checks.checks_by_day(activity, reduced, sound),
            *_data_checks.checks_by_variant(activity, reduced, sound, drawn),
        ]
        return facts.model_copy(update={"checks": checks})
    span = (
        f"runs from {min(activity.days)} to {max(activity.days)}" if activity.days else "is empty"
    )
    if settings.known_gaps:
        span += ", leaving out `known_gaps`"
    if strays := activity.stray_rows([window]):
        span += f", apart from {count(sum(strays.values()), 'stray row')}"
    raise NotYet(
        f"{activity.table.name} has no day from {window.first} to {window.last} yet; it "
        f"{span}. Analyze again when the data has come, or rehearse with `interference simulate`."
    )


def _by_day(
    activity: Activity,
    window: Window,
    reduced: ActivityTotals,
    sound: dict[str, Totalled],
    drawn: Assignment,
) -> pa.Table:
    """A row per metric, day, arm and variant: the total over its units, or a ratio of totals."""
    cell = np.full(len(drawn.variant), -1)
    units = np.flatnonzero(drawn.taking_part)
    step = math.ceil(len(units) / MOST_UNITS_BY_DAY)
    cell[units[::step]] = drawn.participants.arm_and_variant[::step]
    totals, sizes = activity.by_day(window, reduced, cell), np.bincount(cell[cell >= 0])
    rows = []
    for name, metric in sound.items():
        top, *per = (totals[measure] for measure in metric.measures)
        bottom = per[0] if per else sizes
        values = np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom != 0)
        rows += [
            (name, day, ARMS[at // 2], VARIANTS[at % 2], size, value)
            for day, own in zip(window.days, values.tolist(), strict=True)
            for at, (size, value) in enumerate(zip(sizes.tolist(), own, strict=True))
            if size and day in activity.days and math.isfinite(value)
        ]
    named = [dict(zip(BY_DAY_COLUMNS.names, row, strict=True)) for row in rows]
    return pa.Table.from_pylist(named, BY_DAY_COLUMNS)


STAGE = Stage(
    name="outcomes",
    description=(
        "A row per unit and metric: its daily mean in the experiment and before it. Skipped until "
        "launch."
    ),
    doing="Reading the outcomes",
    phase="analysis",
    revision=3,
    reads=[graph_snapshot.STAGE, arm_assignments.STAGE],
    sources=[_activity.ACTIVITY],
    settings_model=Settings,
    facts_model=ActivityFacts,
    settings=_settings,
    build=_build,
    columns=_activity.COLUMNS,
    checks=_activity.CHECKS | _data_checks.CHECKS,
)
