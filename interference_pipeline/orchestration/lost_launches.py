"""Noticing that Dagster's runs do not share one lasting home.

If each run gets a fresh disk, a launch is shown in Dagster and then vanishes with its container.
The next design could then draw another assignment for an experiment that is being served.
"""

import dagster as dg

from interference_pipeline.errors import LaunchError
from interference_pipeline.lifecycle.operations.aftermath import LAUNCH
from interference_pipeline.orchestration.partitions import DATA_VERSION, last_materialization
from interference_pipeline.orchestration.site import Site

ASSIGNMENT = "arm_assignments"
NEEDS = (
    "Every run, sensor and schedule must see the same home, on storage that outlasts them, such as "
    "a shared volume."
)


def require_lasting_home(instance: dg.DagsterInstance, site: Site, name: str, step: str) -> None:
    """Refuses the step if Dagster has recorded a launch, or a design, that this home lacks."""
    if site.instance_is_in_home:
        return
    home = site.home
    store, launched = home.store(name), _recorded(instance, site, LAUNCH, name)
    held = store.current_id(ASSIGNMENT)
    # Launching the very same assignment again restores what was lost.
    if launched and not (held == launched and (store.is_launched or step == LAUNCH)):
        raise LaunchError(
            f"Dagster recorded the launch of {name} with assignment {launched}, but the home "
            f"{home.path} does not have that launch. {NEEDS} Mount or restore that home. If it is "
            f"gone, run `interference design {name}` and `interference launch {name} --version "
            f"{launched}` on the same data. If you removed the launch on purpose, wipe the asset "
            f"{site.key(LAUNCH).to_user_string()} in Dagster."
        )
    if step == LAUNCH and not held and _recorded(instance, site, ASSIGNMENT, name):
        raise LaunchError(
            f"Dagster recorded a design of {name}, but the home {home.path} has none. {NEEDS} "
            "Mend that, then design it again."
        )


def _recorded(instance: dg.DagsterInstance, site: Site, asset: str, name: str) -> str | None:
    """The version of the asset's latest materialization for this experiment."""
    last = last_materialization(instance, site.key(asset), name)
    return (last.tags or {}).get(DATA_VERSION) if last else None
