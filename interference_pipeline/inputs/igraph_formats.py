"""igraph graphs, and the formats that igraph reads, as a table of edges and their attributes."""

import re
import uuid
import warnings
from pathlib import Path

import igraph
import numpy as np
import pandas as pd
import pyarrow as pa

from interference_pipeline.errors import InputError, some
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.decoding import TextFile
from interference_pipeline.inputs.files import read_bytes
from interference_pipeline.inputs.ids import numbered
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.typed import open_frame
from interference_pipeline.spec import Format, Source


def open_with_igraph(file: Path, kind: Format, source: Source, scratch: Path) -> Table:
    copy = scratch / uuid.uuid4().hex
    if kind == "graphml":
        # XML declares its own encoding.
        copy.write_bytes(b"".join(read_bytes(file)))
    else:
        text = TextFile(file, source.encoding, limits.METIS_LINE_CHARACTERS).text()
        for claim in re.findall(r"(?im)^\s*\*vertices\s+(\d{1,30})", text):
            limits.check_claimed_units(str(file), int(claim), len(text))
        # NetworkX writes accents in GML as character references, which igraph leaves as they are.
        text = (
            re.sub(r"&#(1[6-9]\d|[2-9]\d\d|\d{4,6});", lambda m: chr(int(m[1])), text)
            if kind == "gml"
            else text
        )
        copy.write_text(text, encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = igraph.Graph.Read(str(copy), format=kind)
    except (igraph.InternalError, ValueError, MemoryError) as error:
        reason = re.sub(r"^Error at \S+ ", "", str(error))
        raise InputError(f"{file}: it is not whole {kind} ({reason}). Export it again.") from None
    return open_igraph(str(file), graph, source, scratch, first_number=1, origin=kind)


def open_igraph(
    name: str,
    graph: igraph.Graph,
    source: Source,
    scratch: Path,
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
    table = open_frame(name, frame, source, scratch)
    table.units, table.notes = ids, [origin, f"ids are the vertices' {taken_from}"]
    return table


def _vertex_ids(
    name: str, graph: igraph.Graph, first_number: int, origin: str
) -> tuple[pa.Array, str]:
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
            f"{name}: vertex names are missing or repeated ({some(faulty)}). Make them distinct."
        )
    for key, values in distinct.items():
        return pa.array([str(value) for value in values], pa.string()), f"{key}s"
    return numbered(graph.vcount(), first_number), "numbers"
