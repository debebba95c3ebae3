"""A first experiment file: the settings that are given, and the rest from the user's own files."""

import datetime as dt
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.proposal import propose
from interference_pipeline.inputs.reader import Reader, reading
from interference_pipeline.inputs.table import local_totals
from interference_pipeline.inputs.tables.activity import Activity
from interference_pipeline.inputs.tables.edges import read_edges
from interference_pipeline.inputs.template import experiment_text
from interference_pipeline.spec import (
    ActivitySource,
    Day,
    Experiment,
    GraphSource,
    Settings,
    validated,
)
from interference_pipeline.warehouse.durable import write_text
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import Json

DAYS = 14


class _Outset(Settings):
    """The settings that the others are proposed from."""

    graph: GraphSource
    activity: ActivitySource | None = None
    start: Day | None = None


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
    outset = validated(_Outset, {key: given.get(key) for key in _Outset.model_fields})
    with reading(base) as reader:
        proposed, warnings = _proposed(reader, outset)
    settings = proposed | {key: given[key] for key in given.keys() - _Outset.model_fields.keys()}
    settings.setdefault("design", {"clusters": "auto"})
    settings.setdefault("analysis", {"test": "delta"})
    spelled_out = validated(Experiment, settings).model_dump(mode="json", exclude_unset=True)
    write_text(file, text := experiment_text(_relocated(spelled_out, base, home.experiments)))
    return text, warnings


def _proposed(reader: Reader, outset: _Outset) -> tuple[Json, list[str]]:
    edges = read_edges(reader, outset.graph, local_totals)
    table, graph = edges.table, outset.graph.model_dump(exclude_unset=True)
    if table.has_header and table.units is None:
        graph |= {"source": edges.columns[0].name, "target": edges.columns[1].name}
    settings: Json = {"graph": graph}
    last_day, warnings = None, list[str]()
    if outset.activity:
        more, last_day, warnings = _of_activity(reader, outset.activity, edges.units)
        settings |= more
    start = outset.start or (last_day or dt.date.today()) + dt.timedelta(1)
    dates = {"start": start, "end": start + dt.timedelta(DAYS - 1)}
    return settings | dates, table.warnings() + warnings


def _of_activity(
    reader: Reader, source: ActivitySource, units: pa.Array
) -> tuple[Json, dt.date | None, list[str]]:
    """Its settings and metrics, the data's last day, and any warnings."""
    given = source.model_dump(include={"unit", "date"}, exclude_unset=True)
    table = reader.open(source, given.values())
    found = propose(table, source, units)
    source = source.model_copy(update={"unit": found.unit.name, "date": found.date.name})
    days = Activity(reader, source, [], local_totals, ()).days
    metrics = {column.name[:100]: {"column": column.name} for column in found.metrics}
    if found.is_event_log or not metrics:
        name = "rows" if "events" in metrics else "events"
        metrics[name] = {"column": found.unit.name, "aggregate": "count"}
    settings = {"activity": source.model_dump(exclude_unset=True), "metrics": metrics}
    return settings, max(days, default=None), table.warnings() + found.warnings


def _relocated(settings: Json, base: Path, folder: Path) -> Json:
    """With each source's path as a file in `folder` needs it."""
    moved = {
        key: _relocated(value, base, folder) if isinstance(value, dict) else value
        for key, value in settings.items()
        if key != "where"
    }
    if isinstance(path := settings.get("path"), str):
        moved["path"] = _path_from(folder, base / Path(path).expanduser())
    return settings | moved


def _path_from(folder: Path, path: Path) -> str:
    """Relative within the home, so that the two can move together; absolute otherwise."""
    path = path.resolve()
    return os.path.relpath(path, folder) if path.is_relative_to(folder.parent) else str(path)
