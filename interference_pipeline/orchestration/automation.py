"""The sensors that find new experiments, new data and dead runs, and the daily schedule."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import dagster as dg

from interference_pipeline.errors import InterferenceError
from interference_pipeline.lifecycle.operations.aftermath import WHOLE_RUN, after_run
from interference_pipeline.lifecycle.operations.due import is_due, unread_data
from interference_pipeline.lifecycle.operations.index import refresh_index
from interference_pipeline.lifecycle.run import now
from interference_pipeline.orchestration.partitions import (
    observe_sources,
    register_experiments,
    register_launches,
)
from interference_pipeline.orchestration.resources import PARTITION
from interference_pipeline.orchestration.site import Site
from interference_pipeline.warehouse.runs import read_runs

DAILY = "0 6 * * *"
SECONDS_BETWEEN_TICKS = 15
RUNS_A_DAY = 6
"""That new data may start. Each is a look, which is stored and spends some of the early alarm."""
AUTOMATIC = "interference/automatic"
QUEUED = {AUTOMATIC: "true"}
"""The tag by which an instance limits the runs that nobody is waiting for."""
ON = dg.DefaultSensorStatus.RUNNING


def all_sensors(site: Site) -> list[dg.SensorDefinition]:
    @dg.sensor(
        name=site.named("new_experiments"),
        minimum_interval_seconds=SECONDS_BETWEEN_TICKS,
        default_status=ON,
    )
    def new_experiments(context: dg.SensorEvaluationContext) -> dg.SkipReason:
        """Keeps a partition for each experiment, and notes changed sources. It starts no run."""
        added = register_experiments(context.instance, site)
        register_launches(context.instance, site)
        for name in site.home.active_names():
            observe_sources(context.instance, site, name)
        return dg.SkipReason(f"Added {', '.join(added)}." if added else "No new experiment files.")

    @dg.sensor(
        name=site.named("new_data"),
        job_name=site.named("analyze_experiment"),
        minimum_interval_seconds=SECONDS_BETWEEN_TICKS,
        default_status=ON,
    )
    def new_data(context: dg.SensorEvaluationContext) -> Iterator[dg.RunRequest]:
        """Analyzes a launched experiment once its data has changed, and has stopped changing."""
        register_experiments(context.instance, site)
        before, seen = json.loads(context.cursor or "{}"), {}
        for name in site.home.active_names():
            seen[name], is_ready = _watched(site, name, before.get(name, {}))
            if is_ready:
                yield dg.RunRequest(
                    f"{name} {seen[name]['state']}", tags=QUEUED, partition_key=name
                )
        context.update_cursor(json.dumps(seen))

    @dg.run_failure_sensor(name=site.named("dead_runs"), default_status=ON)
    def dead_runs(context: dg.RunFailureSensorContext) -> None:
        """Records and announces a run that died before it could do so itself."""
        run, jobs = context.dagster_run, ("design", "launch", "analyze")
        is_ours = run.job_name in [site.named(f"{job}_experiment") for job in jobs]
        if is_ours and not context.get_step_failure_events():
            record_death(site, run, "Its process died, as one does that runs out of memory.")

    return [new_experiments, new_data, dead_runs]


def _watched(site: Site, name: str, before: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    """What to remember until the next tick, and whether to analyze now."""
    today, state = str(now().date()), None
    with suppress(InterferenceError):
        state = unread_data(site.home, name, now())
    runs = before.get("runs", 0) if before.get("day") == today else 0
    is_still, asked = state is not None and state == before.get("state"), before.get("asked")
    if is_ready := is_still and state != asked and runs < RUNS_A_DAY:
        runs, asked = runs + 1, state
    return {"state": state, "asked": asked, "day": today, "runs": runs}, is_ready


def record_death(site: Site, run: dg.DagsterRun, reason: str) -> None:
    home, name = site.home, run.tags.get(PARTITION)
    if name in home.active_names() and read_runs(home, name).last_id != run.run_id:
        after_run(home, name, run.run_id, {WHOLE_RUN: reason}, site.pages)
        refresh_index(home)


def daily_analysis(site: Site, cron: str) -> dg.ScheduleDefinition:
    @dg.schedule(
        name=site.named("daily_analysis"),
        cron_schedule=cron,
        job_name=site.named("analyze_experiment"),
        execution_timezone="UTC",
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )
    def schedule(context: dg.ScheduleEvaluationContext) -> Iterator[dg.RunRequest]:
        """Analyzes each launched experiment, in its own run, until a week after it is final."""
        # One unknown partition would fail the whole tick.
        register_experiments(context.instance, site)
        for name in site.home.active_names():
            try:
                if is_due(site.home, name, context.scheduled_execution_time):
                    yield dg.RunRequest(name, tags=QUEUED, partition_key=name)
            except InterferenceError as error:
                context.log.error(str(error))

    return schedule
