"""A first experiment file: the settings that are given, and the rest from the user's own files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.first_settings import propose_settings
from interference_pipeline.inputs.sources.objects import is_url
from interference_pipeline.inputs.template import experiment_text
from interference_pipeline.lifecycle.operations.editor_schema import MODELINE, write_schema
from interference_pipeline.warehouse.durable import write_text
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import Json


def create_experiment(
    home: Home, name: str, given: Mapping[str, Any], base: Path, *, replace: bool = False
) -> tuple[str, list[str]]:
    """The file's text, and any warnings. Paths in `given` are relative to `base`."""
    file, is_launched = home.experiment_file(name), home.store(name).launch() is not None
    if file.exists() and (is_launched or not replace):
        raise InputError(
            f"{file}: the experiment {name} exists already. Edit its file, or choose another name."
        )
    if is_launched:
        raise home.no_file(name)
    home.require_active(name)
    settings, warnings = propose_settings(given, base)
    text = MODELINE + experiment_text(_relocated(settings, base, home.experiments))
    write_schema(home)
    write_text(file, text)
    return text, warnings


def _relocated(settings: Json, base: Path, folder: Path) -> Json:
    """With each source's path as a file in `folder` needs it."""
    moved = {
        key: _relocated(value, base, folder) if isinstance(value, dict) else value
        for key, value in settings.items()
        if key != "where"
    }
    if isinstance(path := settings.get("path"), str) and not is_url(path):
        moved["path"] = _path_from(folder, base / Path(path).expanduser())
    return settings | moved


def _path_from(folder: Path, path: Path) -> str:
    """Relative within the home, so that the two can move together; absolute otherwise."""
    path = path.resolve()
    return os.path.relpath(path, folder) if path.is_relative_to(folder.parent) else str(path)
