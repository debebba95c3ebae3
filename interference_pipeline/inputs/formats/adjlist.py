"""Adjacency lists, as NetworkX writes them: on each line a unit, and then its neighbours."""

import re
from pathlib import Path

import pyarrow as pa

from interference_pipeline.errors import InputError
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.inputs.formats.delimiting import DELIMITERS
from interference_pipeline.inputs.formats.parquet import open_arrow
from interference_pipeline.inputs.table import Table
from interference_pipeline.texts import text_array

AFTER_THE_UNIT = re.compile(r"^([^\s,;|]+?)\s*(?::|->)(?:\s+|$)")


def open_adjacency_lists(file: Path, request: Request) -> Table:
    source = request.source
    text = TextFile(file, source.encoding, limits.METIS_LINE_CHARACTERS).text()
    marks = DELIMITERS[source.delimiter] if source.delimiter else " \t,;"
    between = re.compile(f"[{re.escape(marks)}]")
    units, sources, targets = [], list[str](), list[str]()
    awaits_header = bool(source.header)
    for number, line in enumerate(text.split("\n"), 1):
        if number <= source.skip_lines or (source.comments and line.startswith(("#", "%"))):
            continue
        if awaits_header and line.strip():
            awaits_header = False
            continue
        if re.search(r'\{.*\}|"', line) and source.ids != "text":
            raise InputError(
                f"{file}, line {number:,}: an adjacency list has only ids, with no quotes or "
                "attributes. Write an edge list, as NetworkX's `write_edgelist` does."
            )
        cells = between.split(AFTER_THE_UNIT.sub(rf"\1{marks[0]}", line))
        if ids := [cell.strip() for cell in cells if cell.strip()]:
            units.append(ids[0])
            sources += ids[:1] * (len(ids) - 1)
            targets += ids[1:]
    if len(units) > 10 and 2 * targets.count("0") > max(len(targets), 4 * len(units)):
        raise InputError(
            f"{file}: most of its entries are 0, as in a matrix. Remove `format`, and give each "
            "column, the first too, a name in the header."
        )
    edges = pa.table([text_array(ends) for ends in (sources, targets)], ["source", "target"])
    table = open_arrow(str(file), edges, source, request.scratch)
    table.units, table.notes = text_array(units), ["adjacency lists"]
    return table


FORMAT = FileFormat(open_adjacency_lists, [".adjlist", ".adj"])
