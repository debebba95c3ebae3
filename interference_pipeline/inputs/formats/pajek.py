"""Pajek, through igraph."""

import re
from pathlib import Path

from interference_pipeline.inputs import limits
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.igraph_graphs import graph_text, open_with_igraph
from interference_pipeline.inputs.table import Table


def open_pajek(file: Path, request: Request) -> Table:
    text = graph_text(file, request)
    for claim in re.findall(r"(?im)^\s*\*vertices\s+(\d{1,30})", text):
        limits.check_claimed_units(str(file), int(claim), len(text))
    return open_with_igraph(file, text.encode(), "pajek", request)


FORMAT = FileFormat(open_pajek, [".net", ".pajek"])
