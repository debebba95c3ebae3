"""Everything that Dagster loads."""

import dagster as dg

from interference_pipeline.orchestration import assets, jobs
from interference_pipeline.orchestration.automation import DAILY, daily_analysis, new_experiments
from interference_pipeline.orchestration.resources import SparkResource, Workspace


def build_definitions(home: str | None = None, cron: str | None = None) -> dg.Definitions:
    spark = SparkResource()
    return dg.Definitions(
        assets=assets.all_assets(),
        jobs=[jobs.design_experiment, jobs.launch_experiment, jobs.analyze_experiment],
        schedules=[daily_analysis(cron or DAILY)],
        sensors=[new_experiments],
        # The warehouse stores the assets, so Dagster has no values to keep.
        resources={
            "workspace": Workspace(path=home, spark=spark),
            "spark": spark,
            "io_manager": dg.mem_io_manager,
        },
        # A process for each step would spend most of a run on imports.
        executor=dg.in_process_executor,
    )
