"""The sensor that finds new experiments, and the schedule that analyzes the launched ones."""

from collections.abc import Iterator

import dagster as dg

from interference_pipeline.errors import InterferenceError
from interference_pipeline.lifecycle.operations.due import is_due
from interference_pipeline.orchestration.jobs import analyze_experiment
from interference_pipeline.orchestration.partitions import register_experiments
from interference_pipeline.orchestration.resources import Workspace

DAILY = "0 6 * * *"


@dg.sensor(minimum_interval_seconds=15, default_status=dg.DefaultSensorStatus.RUNNING)
def new_experiments(context: dg.SensorEvaluationContext, workspace: Workspace) -> dg.SkipReason:
    """Gives each new experiment file a partition. It starts no run."""
    added = register_experiments(context.instance, workspace.home)
    return dg.SkipReason(f"Added {', '.join(added)}." if added else "No new experiment files.")


def daily_analysis(cron: str) -> dg.ScheduleDefinition:
    @dg.schedule(
        name="daily_analysis",
        cron_schedule=cron,
        job=analyze_experiment,
        execution_timezone="UTC",
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )
    def schedule(
        context: dg.ScheduleEvaluationContext, workspace: Workspace
    ) -> Iterator[dg.RunRequest]:
        """Analyzes each launched experiment, in its own run, until a week after it is final."""
        home = workspace.home
        # One unknown partition would fail the whole tick.
        register_experiments(context.instance, home)
        for name in home.names():
            try:
                if is_due(home, name, context.scheduled_execution_time):
                    yield dg.RunRequest(run_key=name, partition_key=name)
            except InterferenceError as error:
                context.log.error(str(error))

    return schedule
