"""GML, through igraph."""

import html
import re
from pathlib import Path

from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.igraph_graphs import graph_text, open_with_igraph
from interference_pipeline.inputs.table import Table


def open_gml(file: Path, request: Request) -> Table:
    # NetworkX writes accents as character references, which igraph leaves as they are.
    accent = r"&#(1[6-9]\d|[2-9]\d\d|\d{4,6});"
    text = re.sub(accent, lambda found: html.unescape(found[0]), graph_text(file, request))
    return open_with_igraph(file, text.encode(), "gml", request)


FORMAT = FileFormat(open_gml, [".gml"])
