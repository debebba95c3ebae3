"""A first experiment file, written from the columns that the user's own files have."""

import datetime as dt
import json
import os
import re
from pathlib import Path
from typing import Any

import pyarrow as pa
import yaml

from interference_pipeline.inputs.proposal import propose
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.table import local_totals
from interference_pipeline.inputs.tables.activity import Activity
from interference_pipeline.inputs.tables.edges import read_edges
from interference_pipeline.spec import ActivitySource, GraphSource, Source

DAYS = 14

TEMPLATE = """\
# Paths are relative to this file. Commented lines show optional settings.
graph:
{graph}
  # weight: messages        # a column that weights neighbours
  # eligible: users.csv     # only these units, with or without edges

{activity}
start: {start}
end: {end}             # inclusive
# seed: 7                   # by default derived from the experiment's name
# engine: local             # or spark

design:
  clusters: auto            # or a number; `interference plan` compares them
  # method: best            # or reldg, the paper's
  # sample: 1.0             # share of clusters in the experiment
  # unit_arm: 0.5           # share of those in the unit arm
  # treated: 0.5            # share treated, in each arm

analysis:
  test: delta               # or combined, which adds the neighbour test
  # adjust: regression      # or difference, or none
  # alpha: 0.05
  # tolerance: 0.02         # the ordinary test's error that would matter, over the control mean
"""
NO_ACTIVITY = """\
# Needed for the analysis, and better given now: it sharpens the design.
# activity:                 # a row per unit and day, or per event
#   path: ../inputs/activity.parquet
#   unit: user_id
#   date: day
# metrics:                  # the first is the primary one
#   sessions: {column: sessions}
"""


def draft_experiment(
    reader: Reader,
    graph: GraphSource,
    activity: ActivitySource | None,
    folder: Path,
    today: dt.date,
) -> tuple[str, list[str]]:
    """The text of a file that will be kept in `folder`, and any warnings."""
    edges = read_edges(reader, graph, local_totals)
    table, named = edges.table, {}
    if table.has_header and table.units is None:
        named = {"source": edges.columns[0].name, "target": edges.columns[1].name}
    start, section, warnings = today + dt.timedelta(1), NO_ACTIVITY, list[str]()
    if activity:
        section, last_day, warnings = _activity_section(reader, activity, edges.units, folder)
        start = last_day + dt.timedelta(1) if last_day else start
    end = start + dt.timedelta(DAYS - 1)
    text = TEMPLATE.format(
        graph=_source_lines(reader, graph, folder, named), activity=section, start=start, end=end
    )
    return text, table.warnings() + warnings


def _activity_section(
    reader: Reader, source: ActivitySource, units: pa.Array, folder: Path
) -> tuple[str, dt.date | None, list[str]]:
    """Its text, the data's last day, and any warnings."""
    given = source.model_dump(include={"unit", "date"}, exclude_unset=True)
    table = reader.open(source, given.values())
    found = propose(table, source, units)
    named = {"unit": found.unit.name, "date": found.date.name}
    days = Activity(reader, source.model_copy(update=named), [], local_totals, ()).days
    metrics = {c.name[:100]: f"{{column: {_yaml(c.name)}}}" for c in found.metrics}
    if found.is_event_log or not metrics:
        name = "rows" if "events" in metrics else "events"
        metrics[name] = f"{{column: {_yaml(found.unit.name)}, aggregate: count}}"
    section = (
        f"activity:\n{_source_lines(reader, source, folder, named)}\n\n"
        "metrics:                    # the first is the primary one\n"
        + "".join(f"  {_yaml(name)}: {metric}\n" for name, metric in metrics.items())
        + "  # click_rate: {column: clicks, per: impressions}\n"
    )
    return section, max(days, default=None), table.warnings() + found.warnings


def _source_lines(reader: Reader, source: Source, folder: Path, named: dict[str, str]) -> str:
    settings: dict[str, Any] = (
        {"path": ""} | source.model_dump(mode="json", exclude_unset=True) | named
    )
    settings["path"] = _path_from(folder, reader.base / source.path)
    if eligible := settings.get("eligible"):
        eligible["path"] = _path_from(folder, reader.base / eligible["path"])
    return "\n".join(f"  {key}: {_yaml(value)}" for key, value in settings.items())


def _path_from(folder: Path, path: Path) -> str:
    """Relative within the home, so that the two can move together; absolute otherwise."""
    path = path.expanduser().resolve()
    return os.path.relpath(path, folder) if path.is_relative_to(folder.parent) else str(path)


def _yaml(value: object) -> str:
    if isinstance(value, str):
        plain = re.fullmatch(r"[\w./][\w./-]*", value) and value != "null"
        return (
            value
            if plain
            else yaml.safe_dump(value, default_style='"', allow_unicode=True, width=10**6).strip()
        )
    return json.dumps(value)
