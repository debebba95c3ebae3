"""The config that a job's launchpad shows once an experiment is picked.

What is there to be read is one text, a paragraph to a line. Given a list, the launchpad would keep
the items of the experiment that was picked before.
"""

from typing import Any

from interference_pipeline.errors import InterferenceError
from interference_pipeline.lifecycle.operations.edit import current_settings, editing_rules
from interference_pipeline.lifecycle.operations.launch import preview_launch
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.orchestration.site import Site

HOW_TO_EDIT = (
    "Put only what should change under `settings`; null removes a setting. Quote text that YAML "
    "would read as something else, such as '007' or 'no'."
)


def edit_config(site: Site, name: str) -> dict[str, Any]:
    """The run config of `edit_experiment`, with the settings as they are and what is frozen."""
    config: dict[str, Any] = {"settings": {}}
    try:
        config["settings_now"] = "\n".join(current_settings(site.home, name))
        config["rules"] = "\n".join([*editing_rules(site.home, name), HOW_TO_EDIT])
    except InterferenceError as error:
        config["rules"] = str(error)
    return {"ops": {site.scoped_name("edit_file"): {"config": config}}}


def launch_config(site: Site, name: str) -> dict[str, Any]:
    """The run config of `launch_experiment`, with what it would refuse, warn of and freeze."""
    config: dict[str, Any] = {}
    try:
        if version := site.home.store(name).current_id("arm_assignments"):
            config["version"] = version
        config["freezes"] = "\n".join(preview_launch(RunContext.of(site.home, name)))
    except InterferenceError as error:
        config["freezes"] = f"Refused: {error}"
    return {"ops": {site.scoped_name("pin_design"): {"config": config}}}
