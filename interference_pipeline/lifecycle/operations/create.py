"""Writing a new experiment's file, for `init` and for the job `new_experiment`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.experiment_file import experiment_text
from interference_pipeline.inputs.first_settings import propose_settings
from interference_pipeline.inputs.locate.object_stores import is_url
from interference_pipeline.lifecycle.operations.editor_schema import MODELINE, write_schema
from interference_pipeline.networks.kinds import require_supported
from interference_pipeline.spec import Experiment, validate
from interference_pipeline.warehouse.durable import write_text
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import Json

EDIT = "To change some of its settings, edit its file or run the job `edit_experiment`."


def create_experiment(
    home: Home, name: str, user_settings: Mapping[str, Any], base: Path, *, replace: bool = False
) -> tuple[str, list[str]]:
    """Write the file from the user's settings and proposed ones. Returns its text and warnings.

    Paths in `user_settings` are relative to `base`. With `replace`, a draft's file is written anew.
    """
    file, is_launched = home.experiment_file(name), home.store(name).launch() is not None
    if file.exists() and (is_launched or not replace):
        state = "exists already and is launched" if is_launched else "exists already"
        raise InputError(f"{file}: the experiment {name} {state}. {EDIT} Or choose another name.")
    if is_launched:
        raise home.missing_file_error(name)
    home.require_active(name)
    try:
        settings, warnings = propose_settings(user_settings, base)
    except InputError as error:
        if not file.exists():
            raise
        raise InputError(
            f"`replace` writes the file of {name} anew, so it needs the sources and each metric "
            f"in full. {EDIT}\n{error}"
        ) from None
    require_supported(validate(Experiment, settings), file)
    text = MODELINE + experiment_text(_relocate_paths(settings, base, home.experiments))
    write_schema(home)
    write_text(file, text)
    return text, warnings


def _relocate_paths(settings: Json, base: Path, folder: Path) -> Json:
    """Rewrite each source's path, which is relative to `base`, for a file in `folder`."""
    updates = {
        key: _relocate_paths(value, base, folder) if isinstance(value, dict) else value
        for key, value in settings.items()
        if key != "where"
    }
    if isinstance(path := settings.get("path"), str) and not is_url(path):
        updates["path"] = _path_from(folder, base / Path(path).expanduser())
    return settings | updates


def _path_from(folder: Path, path: Path) -> str:
    """The path as an experiment file in `folder` should give it.

    A path within the home is relative, so that the two can move together. Any other is absolute.
    """
    path = path.resolve()
    return os.path.relpath(path, folder) if path.is_relative_to(folder.parent) else str(path)
