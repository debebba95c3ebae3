"""A first experiment file, written from the columns that the user's own files have."""

import datetime as dt
import json
import os
import re
from pathlib import Path
from typing import Any

import yaml

from interference_pipeline.errors import InputError, some
from interference_pipeline.inputs.columns.numbers import SAMPLE_ROWS, number
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.table import Column, Table, local_totals, plain_name
from interference_pipeline.inputs.tables.activity import Activity
from interference_pipeline.inputs.tables.edges import edge_columns
from interference_pipeline.spec import ActivitySource, GraphSource, Source

DAYS = 14
DATE_NAME = re.compile(
    r"(event|activity)?(date|day|ds|dt|ts|time|timestamp|datetime)|.*(date|timestamp)|createdat"
)
ID_NAME = re.compile(r"(unit|user|member|account|customer|person|node)(id|key)?|u?id")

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
) -> str:
    """The text of a file that will be kept in `folder`."""
    table = reader.open(graph, [graph.source, graph.target])
    ends = edge_columns(table, graph)
    named = {"source": ends[0].name, "target": ends[1].name} if table.has_header else {}
    start, section = today + dt.timedelta(1), NO_ACTIVITY
    if activity:
        section, last_day = _activity_section(reader, activity, folder)
        start = last_day + dt.timedelta(1) if last_day else start
    end = start + dt.timedelta(DAYS - 1)
    return TEMPLATE.format(
        graph=_source_lines(reader, graph, folder, named), activity=section, start=start, end=end
    )


def _activity_section(
    reader: Reader, source: ActivitySource, folder: Path
) -> tuple[str, dt.date | None]:
    table = reader.open(source)
    given = source.model_fields_set
    date = table.column(source.date) if "date" in given else _date_column(table)
    rest = [column for column in table.data_columns if column != date]
    by_name = [c for c in rest if ID_NAME.fullmatch(plain_name(c.name))]
    unit = table.column(source.unit) if "unit" in given else (by_name or rest or [date])[0]
    metrics = [
        c.name
        for c in rest
        if c != unit and not re.search(r"(^|[_ ])id$", c.name.lower()) and _is_numeric(table, c)
    ]
    named = {"unit": unit.name, "date": date.name}
    days = Activity(reader, source.model_copy(update=named), [], local_totals, ()).days
    lines = [f"  {_yaml(name[:100])}: {{column: {_yaml(name)}}}" for name in dict.fromkeys(metrics)]
    lines = lines or [f"  events: {{column: {_yaml(unit.name)}, aggregate: count}}"]
    section = (
        f"activity:\n{_source_lines(reader, source, folder, named)}\n\n"
        "metrics:                    # the first is the primary one\n"
        + "\n".join(lines)
        + "\n  # click_rate: {column: clicks, per: impressions}\n"
    )
    return section, max(days, default=None)


def _date_column(table: Table) -> Column:
    columns = table.data_columns
    head = table.run("select columns(*)::varchar from input limit 1").to_pylist()
    typed = [c for c in columns if c.type.startswith(("DATE", "TIMESTAMP"))]
    named = [c for c in columns if DATE_NAME.fullmatch(plain_name(c.name))]
    written = [
        c for c in columns for row in head if re.match(r"\d+[-/.]\d+[-/.]\d+", row[c.sql] or "")
    ]
    if not (found := named or typed or written):
        raise InputError(
            f"{table.name}: none of {some(table.names, 20)} looks like a date. Name it with "
            "--read activity.date=COLUMN."
        )
    return found[0]


def _is_numeric(table: Table, column: Column) -> bool:
    try:
        parsed = number(table, column)
    except InputError:
        return column.type == "VARCHAR"
    query = (
        f"select avg((({parsed.value}) is not null)::int) as share from (from input limit "
        f"{SAMPLE_ROWS}) where not {parsed.blank}"
    )
    return bool((table.run(query)["share"][0].as_py() or 0) > 0.5)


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
