"""GEXF, as Gephi and NetworkX write it."""

from pathlib import Path
from xml.parsers import expat

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.igraph_graphs import open_igraph
from interference_pipeline.inputs.sources.packing import read_bytes
from interference_pipeline.inputs.table import Table


class _Elements:
    def __init__(self) -> None:
        self.labels: dict[str, str | None] = {}
        self.edges: list[dict[str, str]] = []
        self._titles: dict[str, str] = {}
        self._of_edges = self._in_edge = False

    def start(self, tag: str, given: dict[str, str]) -> None:
        match tag.rpartition(":")[2]:
            case "attributes":
                self._of_edges = given.get("class") == "edge"
            case "attribute" if self._of_edges:
                self._titles[given["id"]] = given.get("title", given["id"])
            case "node":
                self.labels[given["id"]], self._in_edge = given.get("label"), False
            case "edge":
                ends = {end: given[end] for end in ("source", "target")}
                self.edges.append(ends | {"weight": given.get("weight", "1")})
                self._in_edge = True
            case "attvalue" if self._in_edge:
                key = given.get("for") or given["id"]
                if (title := self._titles.get(key, key)) not in ("source", "target"):
                    self.edges[-1][title] = given["value"]


def open_gexf(file: Path, request: Request) -> Table:
    # Loaded here because it brings pyplot with it, which other formats should not wait for.
    import igraph

    found = _parsed(file)
    for edge in found.edges:
        for end in ("source", "target"):
            found.labels.setdefault(edge[end], None)
    number = {unit: at for at, unit in enumerate(found.labels)}
    keys = dict.fromkeys(key for edge in found.edges for key in edge)
    graph = igraph.Graph(
        len(number),
        [(number[edge["source"]], number[edge["target"]]) for edge in found.edges],
        vertex_attrs={"id": list(found.labels), "label": list(found.labels.values())},
        edge_attrs={key: [edge.get(key) for edge in found.edges] for key in keys},
    )
    return open_igraph(str(file), graph, request, origin="GEXF")


def _parsed(file: Path) -> _Elements:
    def no_entities(*_: object) -> None:
        raise expat.ExpatError("it declares an entity")

    found, parser = _Elements(), expat.ParserCreate()
    parser.StartElementHandler, parser.EntityDeclHandler = found.start, no_entities
    try:
        for chunk in read_bytes(file):
            parser.Parse(chunk)
        parser.Parse(b"", True)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        reason = f"an element has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{file}, line {parser.CurrentLineNumber:,}: it is not whole GEXF ({reason}). Export "
            "it again."
        ) from None
    return found


FORMAT = FileFormat(
    open_gexf, [".gexf"], is_marked=lambda start: start.startswith(b"<") and b"<gexf" in start
)
