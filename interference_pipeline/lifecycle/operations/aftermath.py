"""What follows any run, however it ended: the record of it, the pages and the notifications."""

from collections.abc import Mapping
from contextlib import suppress

from interference_pipeline.errors import WarehouseError
from interference_pipeline.lifecycle.operations.notify import notify
from interference_pipeline.lifecycle.run import now
from interference_pipeline.lifecycle.runner import publish_report
from interference_pipeline.lifecycle.stages import DESIGN
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.runs import Failure, Runs, update_runs

LAUNCH = "launch"
WHOLE_RUN = "run"
"""The step of a failure that no step reported, as when a process is killed."""


def after_run(
    home: Home, name: str, run_id: str, steps: Mapping[str, str | None], pages: str | None
) -> list[str]:
    """Gives any warnings. `steps` has each one's error or None, and `pages` serves the reports."""

    def record(runs: Runs) -> dict[str, object]:
        over = {*steps, WHOLE_RUN, LAUNCH}
        failures = {step: failure for step, failure in runs.failures.items() if step not in over}
        for step, error in steps.items():
            if error:
                failures[step] = Failure(job=_job(home, name, step), message=error, at=now())
        return {"last_at": now(), "last_id": run_id, "failures": failures}

    update_runs(home, name, record)
    # A page that is damaged or cannot be written must not keep the news from going out.
    with suppress(WarehouseError):
        publish_report(home, name)
    return notify(home, name, pages)


def _job(home: Home, name: str, step: str) -> str:
    if step == LAUNCH:
        return "launch"
    is_design = step in [stage.name for stage in DESIGN] or not home.store(name).is_launched
    return "design" if is_design else "analysis"
