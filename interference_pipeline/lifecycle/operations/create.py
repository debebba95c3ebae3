"""A first experiment file: the settings that are given, and the rest from the user's own files."""

import datetime as dt
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.days import Period
from interference_pipeline.inputs.experiment_file import experiment_text
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.interpret.edges import read_edges
from interference_pipeline.inputs.interpret.interactions import (
    last_unused_dates,
    late_edge_warnings,
)
from interference_pipeline.inputs.interpret.proposal import find_log_ends, propose_activity
from interference_pipeline.inputs.locate.object_stores import is_url
from interference_pipeline.inputs.open.request import ScanFilter
from interference_pipeline.inputs.reader import Reader, temporary_reader
from interference_pipeline.inputs.table import Column
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.inputs.type.ids import id_array, id_sql
from interference_pipeline.inputs.type.profile import HEAD_ROWS
from interference_pipeline.spec import (
    ActivitySource,
    Day,
    Experiment,
    GraphSource,
    Settings,
    Source,
    validated,
)
from interference_pipeline.warehouse.durable import write_text
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import Json

DAYS, GRAPH_DAYS = 14, 90
HEAD = ScanFilter(first_rows=10 * HEAD_ROWS, every_column=True)


class _Outset(Settings):
    """The settings that the others are proposed from."""

    graph: GraphSource
    activity: ActivitySource | None = None
    start: Day | None = None


class _LogOutset(Settings):
    activity: ActivitySource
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
    with temporary_reader(base) as reader:
        proposed, warnings = _from_what_is_given(reader, given)
    settings = proposed | {key: given[key] for key in given.keys() - _Outset.model_fields.keys()}
    settings.setdefault("design", {"clusters": "auto"})
    settings.setdefault("analysis", {"test": "delta"})
    spelled_out = validated(Experiment, settings).model_dump(mode="json", exclude_unset=True)
    write_text(file, text := experiment_text(_relocated(spelled_out, base, home.experiments)))
    return text, warnings


def _from_what_is_given(reader: Reader, given: Mapping[str, Any]) -> tuple[Json, list[str]]:
    outset = {key: given.get(key) for key in _Outset.model_fields}
    graph = outset.pop("graph") or {}
    if not isinstance(graph, Mapping) or graph.keys() & {"path", "connection_env"}:
        return _proposed(reader, validated(_Outset, outset | {"graph": graph}))
    if not outset["activity"]:
        raise InputError(
            "Give a log of who did what to whom as the activity, or a graph: --activity LOG, or "
            "--graph EDGES."
        )
    return _proposed_from_log(reader, validated(_LogOutset, outset), dict(graph))


def _proposed(reader: Reader, outset: _Outset) -> tuple[Json, list[str]]:
    graph = outset.graph
    period = Period.before(outset.start, None, graph.days) if outset.start else None
    edges = read_edges(reader, graph, local_totals, None, period)
    table, settings = edges.table, {"graph": graph.model_dump(exclude_unset=True)}
    if graph.via and not (graph.weight or graph.repeats):
        settings["graph"]["repeats"] = "count"
    elif table.has_header and table.units is None and not graph.via:
        settings["graph"] |= _named(edges.source.ends)
    last_day, warnings = None, list[str]()
    if outset.activity:
        more, last_day, warnings = _of_activity(reader, outset.activity, edges.units)
        settings |= more
    start = _start(outset.start, last_day)
    if not graph.date:
        warnings += late_edge_warnings(last_unused_dates(edges.source, graph, local_totals), start)
    return settings | _dates(start), table.warnings() + warnings


def _proposed_from_log(reader: Reader, outset: _LogOutset, given: Json) -> tuple[Json, list[str]]:
    """The activity is the graph's source too. `given` has any of the graph's own settings."""
    activity = outset.activity
    place = activity.model_dump(include=set(Source.model_fields), exclude_unset=True)
    graph = validated(GraphSource, place | given)
    table = reader.open(activity, [graph.source, graph.target or graph.via], scan_filter=HEAD)
    sender, receiver = ends = find_log_ends(table, graph)
    people = table.run(
        f"select distinct {id_sql(table, sender)} as id from (from input limit {HEAD_ROWS})"
    )
    if "unit" not in activity.model_fields_set:
        activity = activity.model_copy(update={"unit": sender.name})
    more, last_day, warnings = _of_activity(reader, activity, id_array(people["id"]).drop_null())
    if table.column(activity.unit) == receiver:
        sender, receiver = receiver, sender
    by_counting = {
        "sent": {"column": receiver.name, "aggregate": "count"},
        "received": {"column": sender.name, "unit": receiver.name, "aggregate": "count"},
        "contacts": {"column": receiver.name, "aggregate": "distinct"},
        "days_active": {"column": receiver.name, "aggregate": "active_days"},
    }
    if graph.via:
        by_counting = {
            "rows": {"column": sender.name, "aggregate": "count"},
            receiver.name[:100]: {"column": receiver.name, "aggregate": "distinct"},
        }
    taken = {end.name for end in ends}
    sums = {
        name: metric for name, metric in more["metrics"].items() if metric["column"] not in taken
    }
    proposed = ({} if graph.via else _named(ends)) | {
        "date": more["activity"]["date"],
        "days": GRAPH_DAYS,
    }
    if not graph.weight:
        proposed["repeats"] = "count"
    settings = more | {"graph": place | proposed | given, "metrics": by_counting | sums}
    return settings | _dates(_start(outset.start, last_day)), warnings


def _named(ends: list[Column]) -> Json:
    return {"source": ends[0].name, "target": ends[1].name}


def _start(given: dt.date | None, last_day: dt.date | None) -> dt.date:
    return given or (last_day or dt.date.today()) + dt.timedelta(1)


def _dates(start: dt.date) -> Json:
    return {"start": start, "end": start + dt.timedelta(DAYS - 1)}


def _of_activity(
    reader: Reader, source: ActivitySource, units: pa.Array
) -> tuple[Json, dt.date | None, list[str]]:
    """Its settings and metrics, the data's last day, and any warnings."""
    given = source.model_dump(include={"unit", "date"}, exclude_unset=True)
    table = reader.open(source, given.values(), scan_filter=HEAD)
    found = propose_activity(table, source, units)
    source = source.model_copy(update={"unit": found.unit.name, "date": found.date.name})
    days = Activity(reader, source, [], local_totals, period=Period(days=1)).days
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
    if isinstance(path := settings.get("path"), str) and not is_url(path):
        moved["path"] = _path_from(folder, base / Path(path).expanduser())
    return settings | moved


def _path_from(folder: Path, path: Path) -> str:
    """Relative within the home, so that the two can move together; absolute otherwise."""
    path = path.resolve()
    return os.path.relpath(path, folder) if path.is_relative_to(folder.parent) else str(path)
