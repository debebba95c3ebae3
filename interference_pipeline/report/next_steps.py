"""The step that follows in an experiment's life, for the links of the report and of the index."""

from typing import NamedTuple
from urllib.parse import urlencode

from interference_pipeline.inference.result import Decision


class Step(NamedTuple):
    """Something to do next, in the browser or in the terminal."""

    label: str
    job: str
    command: str
    """What does the same without Dagster. {} is the experiment's name."""

    def link(self, name: str) -> str:
        """The link from a report. The server sends it on to the job; a file opens the index."""
        return f"index.html?{urlencode({'job': self.job, 'experiment': name})}#{name}"


DESIGN = Step("Design it", "design_experiment", "interference design {}")
PLAN = Step("Find a better design", "plan_experiment", "interference plan {}")
EDIT = Step("Change its settings", "edit_experiment", "edit experiments/{}.yaml")
LAUNCH = Step("Launch it", "launch_experiment", "interference launch {}")
ANALYZE = Step("Analyze the latest data", "analyze_experiment", "interference analyze {}")
ANALYZE_AGAIN = ANALYZE._replace(label="Analyze it again")
NEW = Step("Start another experiment", "new_experiment", "interference init")


def next_step(stage: str, decision: Decision | None, *, needs_mending: bool) -> Step:
    """The step after a `stage`, as `interference status` names it.

    `needs_mending` says that the file is broken, or that the design is not fit to launch.
    """
    if needs_mending:
        return EDIT
    if stage == "final":
        return NEW if decision and decision != "check_failed" else ANALYZE_AGAIN
    if stage in ("launched", "interim"):
        return ANALYZE
    return DESIGN if stage == "new" else LAUNCH
