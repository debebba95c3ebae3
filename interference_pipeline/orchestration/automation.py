"""The sensors that find new experiments, new data and dead runs, and the daily schedule."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import dagster as dg

from interference_pipeline.errors import InterferenceError, LaunchError
from interference_pipeline.inputs.limits import RUN_TIMEOUT
from interference_pipeline.lifecycle.operations.due import is_due, new_data_fingerprint
from interference_pipeline.lifecycle.operations.post_run import WHOLE_RUN, after_run
from interference_pipeline.lifecycle.operations.status import refresh_index
from interference_pipeline.lifecycle.run import now
from interference_pipeline.orchestration import partitions
from interference_pipeline.orchestration.resources import PARTITION
from interference_pipeline.orchestration.site import Site
from interference_pipeline.warehouse.runs import read_runs

DAILY = "0 6 * * *"
SECONDS_BETWEEN_TICKS = 15
MAX_RUNS_A_DAY = 6
"""The most runs that new data may start. Each look is stored, and spends some alpha."""
AUTOMATIC = "interference/automatic"
AUTOMATIC_TAGS = {AUTOMATIC: "true"}
"""The tag by which an instance limits the runs that nobody is waiting for."""
MAX_RUNTIME_TAG = "dagster/max_runtime"
ON = dg.DefaultSensorStatus.RUNNING


def all_sensors(site: Site) -> list[dg.SensorDefinition]:
    """The sensors `new_experiments`, `new_data` and `dead_runs`."""
    sensor = partial(dg.sensor, minimum_interval_seconds=SECONDS_BETWEEN_TICKS, default_status=ON)

    @sensor(name=site.public_name("new_experiments"))
    def new_experiments(context: dg.SensorEvaluationContext) -> dg.SkipReason:
        """Keeps a partition for each experiment, and notes changed sources. It starts no run."""
        names = partitions.register_experiments(context.instance, site)
        partitions.register_launches(context.instance, site)
        for name in site.home.active_names():
            partitions.observe_sources(context.instance, site, name)
        _require_launches(context.instance, site)
        return dg.SkipReason(f"Added {', '.join(names)}." if names else "No new experiment files.")

    @sensor(name=site.public_name("new_data"), job_name=site.public_name("analyze_experiment"))
    def new_data(context: dg.SensorEvaluationContext) -> Iterator[dg.RunRequest]:
        """Analyzes a launched experiment once its data has changed, and has stopped changing."""
        partitions.register_experiments(context.instance, site)
        old_cursor, cursor = json.loads(context.cursor or "{}"), {}
        for name in site.home.active_names():
            cursor[name], is_ready = _poll_sources(site, name, old_cursor.get(name, {}))
            if is_ready:
                run_key = f"{name} {cursor[name]['state']}"
                yield dg.RunRequest(run_key, tags=_automatic_tags(), partition_key=name)
        context.update_cursor(json.dumps(cursor))

    @dg.run_failure_sensor(name=site.public_name("dead_runs"), default_status=ON)
    def dead_runs(context: dg.RunFailureSensorContext) -> None:
        """Records and announces a run that died before it could do so itself."""
        run, jobs = context.dagster_run, ("design", "launch", "analyze")
        is_ours = run.job_name in [site.public_name(f"{job}_experiment") for job in jobs]
        if is_ours and (limit := _exceeded_limit(context.instance, run)):
            reason = (
                f"It was stopped after {limit} seconds, the limit that {RUN_TIMEOUT.variable} "
                "sets. Check whether a source has stalled, or raise that limit."
            )
            record_failure(site, run, reason, overwrite=True)
        elif is_ours and not context.get_step_failure_events():
            record_failure(site, run, "Its process died, as one does that runs out of memory.")

    return [new_experiments, new_data, dead_runs]


def _automatic_tags() -> dict[str, str]:
    """The tags of an automatic run. Dagster stops a run at its time limit, to free the queue."""
    seconds = RUN_TIMEOUT.seconds
    time_limit = {MAX_RUNTIME_TAG: str(math.ceil(seconds))} if math.isfinite(seconds) else {}
    return AUTOMATIC_TAGS | time_limit


def _exceeded_limit(instance: dg.DagsterInstance, run: dg.DagsterRun) -> str | None:
    """The run's time limit in seconds if it lasted longer than that, and otherwise None."""
    record, limit = instance.get_run_record_by_id(run.run_id), run.tags.get(MAX_RUNTIME_TAG)
    if limit and record and record.start_time and record.end_time:
        return limit if record.end_time - record.start_time > float(limit) else None
    return None


def _require_launches(instance: dg.DagsterInstance, site: Site) -> None:
    """Fail the tick, and send a notification, if the home has lost a launch."""
    messages = []
    for name in site.home.active_names():
        try:
            partitions.require_shared_home(instance, site, name, WHOLE_RUN)
        except LaunchError as error:
            messages.append(str(error))
            failure = read_runs(site.home, name).failure
            if not failure or failure.message != str(error):
                after_run(site.home, name, "", {WHOLE_RUN: str(error)}, site.reports_url)
        except InterferenceError:
            # A damaged record is for the experiment's own commands to report.
            continue
    if messages:
        raise dg.Failure(" ".join(messages))


def _poll_sources(site: Site, name: str, last_tick: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    """Return what to remember of the sources until the next tick, and whether to analyze now.

    A change is analyzed once, when it has stayed the same for two ticks (debouncing).
    """
    today, state = str(now().date()), None
    with suppress(InterferenceError):
        state = new_data_fingerprint(site.home, name, now())
    runs = last_tick.get("runs", 0) if last_tick.get("day") == today else 0
    is_unchanged = state is not None and state == last_tick.get("state")
    run_state = last_tick.get("asked")
    if is_ready := is_unchanged and state != run_state and runs < MAX_RUNS_A_DAY:
        runs, run_state = runs + 1, state
    return {"state": state, "asked": run_state, "day": today, "runs": runs}, is_ready


def record_failure(site: Site, run: dg.DagsterRun, reason: str, *, overwrite: bool = False) -> None:
    """Record and announce the failure of a whole run.

    If the run has recorded its own end already, that stands unless `overwrite` is set.
    """
    if (name := run.tags.get(PARTITION)) not in site.home.active_names():
        return
    if overwrite or read_runs(site.home, name).last_id != run.run_id:
        after_run(site.home, name, run.run_id, {WHOLE_RUN: reason}, site.reports_url)
        refresh_index(site.home)


def daily_analysis(site: Site, cron: str) -> dg.ScheduleDefinition:
    """The schedule that analyzes every experiment that is due."""

    @dg.schedule(
        name=site.public_name("daily_analysis"),
        cron_schedule=cron,
        job_name=site.public_name("analyze_experiment"),
        execution_timezone="UTC",
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )
    def schedule(context: dg.ScheduleEvaluationContext) -> Iterator[dg.RunRequest]:
        """Analyzes each launched experiment, in its own run, until a week after it is final."""
        # One unknown partition would fail the whole tick.
        partitions.register_experiments(context.instance, site)
        for name in site.home.active_names():
            try:
                if is_due(site.home, name, context.scheduled_execution_time):
                    yield dg.RunRequest(name, tags=_automatic_tags(), partition_key=name)
            except InterferenceError as error:
                context.log.error(str(error))

    return schedule
