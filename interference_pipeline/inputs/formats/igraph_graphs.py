"""igraph graphs, and the formats that igraph reads, as a table of edges and their attributes."""

import re
import uuid
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from interference_pipeline.choices import Format
from interference_pipeline.errors import InputError, preview
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.columns.ids import numbered
from interference_pipeline.inputs.formats.base import Request
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.inputs.formats.parquet import open_arrow
from interference_pipeline.inputs.sources.frames import as_arrow
from interference_pipeline.inputs.table import Table
from interference_pipeline.texts import text_array


def graph_text(file: Path, request: Request) -> str:
    return TextFile(file, request.source.encoding, limits.METIS_LINE_CHARACTERS).text()


def open_with_igraph(file: Path, content: bytes, kind: Format, request: Request) -> Table:
    # Loaded here because it brings pyplot with it, which other formats should not wait for.
    import igraph

    (copy := request.scratch / uuid.uuid4().hex).write_bytes(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = igraph.Graph.Read(str(copy), format=kind)
    except (igraph.InternalError, ValueError) as error:
        reason = re.sub(r"^Error at \S+ ", "", str(error))
        raise InputError(f"{file}: it is not whole {kind} ({reason}). Export it again.") from None
    return open_igraph(str(file), graph, request, first_number=1, origin=kind)


def open_igraph(
    name: str,
    graph: Any,
    request: Request,
    *,
    first_number: int = 0,
    origin: str = "igraph",
) -> Table:
    ids, taken_from = _vertex_ids(name, graph, first_number, origin)
    ends = np.array(graph.get_edgelist(), dtype=np.int64).reshape(-1, 2)
    attributes = {
        key: graph.es[key] for key in graph.es.attributes() if key not in ("source", "target")
    }
    frame = pd.DataFrame(
        {"source": ids.take(ends[:, 0]), "target": ids.take(ends[:, 1])} | attributes
    )
    table = open_arrow(name, as_arrow(frame), request.source, request.scratch)
    table.units, table.notes = ids, [origin, f"ids are the vertices' {taken_from}"]
    return table


def _vertex_ids(name: str, graph: Any, first_number: int, origin: str) -> tuple[pa.Array, str]:
    """A file's own ids, unless they only count the vertices and it has distinct names."""
    known = {
        key: [str(int(v)) if isinstance(v, float) and v.is_integer() else v for v in graph.vs[key]]
        for key in ("name", "label", "id")
        if key in graph.vs.attributes()
    }
    distinct = {
        k: v
        for k, v in known.items()
        if len(set(v) - {"", None}) == len(v) and all(x == x for x in v)
    }
    counting = [
        [f"{mark}{at + start}" for at in range(graph.vcount())]
        for mark, start in (("", 0), ("", 1), ("n", 0))
    ]
    if origin != "igraph" and "id" in distinct and distinct["id"] not in counting:
        distinct = {"id": distinct["id"]}
    if origin == "igraph" and "name" in known and "name" not in distinct:
        names = pd.Series(known["name"])
        faulty = names[names.duplicated() | names.isna() | (names == "")]
        raise InputError(
            f"{name}: vertex names are missing or repeated ({preview(faulty)}). Make them distinct."
        )
    for key, values in distinct.items():
        return text_array(map(str, values)), f"{key}s"
    return numbered(graph.vcount(), first_number), "numbers"
