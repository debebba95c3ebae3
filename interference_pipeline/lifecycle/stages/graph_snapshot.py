"""The user's graph, stored so that no later stage needs the file."""

import pyarrow as pa

from interference_pipeline.graph.metrics import GraphFigures, describe
from interference_pipeline.inputs.tables.edges import read_edges
from interference_pipeline.lifecycle.stage import Stage, UserSource, Work
from interference_pipeline.progress import announce
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.spec import GraphSource

GRAPH = UserSource(
    "graph",
    "Your edge list or graph file, and your list of eligible units if there is one.",
    lambda spec: [spec.graph, spec.graph.eligible],
)


class Settings(Record):
    source: GraphSource


class Facts(GraphFigures):
    warnings: list[str] = omitted_if([])
    """What may have been misread."""


def _build(work: Work[Settings]) -> Facts:
    edges = read_edges(work.reader, work.settings.source, work.engine.totals)
    announce("Indexing edges")
    lists, matched = work.engine.store_edges(edges, work.draft.folder)
    dropped, notes = edges.account(matched, int(lists.degree.sum()) // 2)
    work.draft.files |= lists.files
    work.draft.notes += notes
    work.draft.details["dropped"] = dropped
    numbers = edges.numbers()
    work.draft.write(
        "graph_snapshot",
        pa.table({"unit_id": numbers["id"], "unit": numbers["unit"], "degree": lists.degree}),
    )
    announce("Measuring the graph")
    figures = describe(work.engine.graph(lists), weighted=edges.weighted)
    return Facts(**figures.model_dump(), warnings=edges.table.warnings("The graph"))


STAGE = Stage(
    name="graph_snapshot",
    description=(
        "A row per unit, with its neighbours stored beside it: undirected, without repeats or "
        "self-loops."
    ),
    doing="Reading the graph",
    phase="design",
    revision=2,
    sources=[GRAPH],
    settings_model=Settings,
    facts_model=Facts,
    settings=lambda run: Settings(source=run.spec.graph),
    build=_build,
    columns={
        "unit": "The unit's number in graph_neighbours.",
        "degree": "Its number of neighbours.",
    },
)
