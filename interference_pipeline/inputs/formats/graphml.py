"""GraphML, through igraph."""

from pathlib import Path

from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.igraph_graphs import open_with_igraph
from interference_pipeline.inputs.sources.packing import read_bytes
from interference_pipeline.inputs.table import Table


def open_graphml(file: Path, request: Request) -> Table:
    """The bytes go as they are, since XML declares its own encoding."""
    return open_with_igraph(file, b"".join(read_bytes(file)), "graphml", request)


FORMAT = FileFormat(open_graphml, [".graphml"])
