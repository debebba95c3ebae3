"""The user's graph, stored so that no later stage needs the file."""

import datetime as dt

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Ints
from interference_pipeline.engines.base import Engine
from interference_pipeline.inputs.days import WindowRequest
from interference_pipeline.inputs.interpret.direction import direction_advice
from interference_pipeline.inputs.interpret.edges import EdgeList, read_edges
from interference_pipeline.inputs.interpret.interactions import (
    held_out,
    last_unused_dates,
    late_edge_warnings,
)
from interference_pipeline.inputs.type.ids import id_array, positions
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import StageContext, StageOutput, UserSource
from interference_pipeline.lifecycle.upstream import SharedStage
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.drift import HoldoutGraph
from interference_pipeline.networks.stats import Drift, InteractionCounts, NetworkStats
from interference_pipeline.progress import show_step
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.spec import GraphSource

GRAPH = UserSource(
    "graph",
    "Your edge list, graph file or log, and your list of eligible units if there is one.",
    lambda spec: [spec.graph, spec.graph.eligible],
    may_go_after_launch=True,
)
HELD_OUT, EARLIER_EDGES, LATER_EDGES = "held_out_units", "held_out_graph", "held_out_interactions"
MIN_UNITS = 20
"""The fewest units with a neighbour in the earlier graph for held-out days to be used."""
NO_HOLD_OUT_WARNING = (
    "The graph: its log has too few rows to hold any days out, so the power assumes that it will "
    "not drift. It is likely overstated."
)


class Settings(Record):
    """The graph's source and, for a graph from a log, the days to read."""

    source: GraphSource
    start: dt.date | None = omitted_if(None)
    as_of: dt.date | None = omitted_if(None)
    days_held_out: int = omitted_if(0)
    known_gaps: list[dt.date] = omitted_if([])


class Facts(NetworkStats):
    warnings: list[str] = omitted_if([])
    """What may have been misread."""
    first_day: dt.date | None = omitted_if(None)
    last_day: dt.date | None = omitted_if(None)
    held_out: InteractionCounts | None = omitted_if(None)
    unused_dates: dict[str, dt.date] = omitted_if({})
    """In a graph without `date`: the last day in a column that looks like one."""
    direction_advice: str = omitted_if("")
    """For a graph that seems directed but was not said to be: what to set before the launch."""

    def read_warnings(self, start: dt.date) -> list[str]:
        """Warnings about how the graph was read, for an experiment with this start."""
        return self.warnings + late_edge_warnings(self.unused_dates, start)


def _settings(run: RunContext) -> Settings:
    spec = run.spec
    if not spec.graph.date:
        return Settings(source=spec.graph)
    return Settings(
        source=spec.with_date_settings(spec.graph),
        start=spec.start,
        as_of=spec.as_of,
        days_held_out=run.baseline_days,
        known_gaps=[day for day in spec.known_gaps if day < spec.start],
    )


def _build(context: StageContext[Settings]) -> Facts:
    settings, source, totals = context.settings, context.settings.source, context.engine.totals
    start, days_held_out = settings.start, settings.days_held_out
    request = WindowRequest.before(start, settings.as_of, source.days) if start else None
    gaps, in_memory = settings.known_gaps, context.engine.edges_in_memory
    edges = read_edges(
        context.reader, source, totals, None, request, days_held_out, gaps, keep_in_memory=in_memory
    )
    show_step("Indexing edges")
    shards, row_counts = context.engine.store_edges(edges, context.draft.folder)
    network = context.engine.network(shards)
    rows_dropped, notes = edges.summarize(row_counts.used, network)
    context.draft.files |= shards.files
    context.draft.notes += notes
    context.draft.details["dropped"] = rows_dropped
    numbers = edges.numbers()
    columns = {"unit_id": numbers["id"], "unit": numbers["unit"], "degree": shards.rows_per_unit}
    context.draft.write("graph_snapshot", pa.table(columns | network.unit_columns))
    show_step("Measuring the graph")
    figures = network.stats(weighted=edges.weighted).model_dump()
    figures["direction_advice"] = direction_advice(
        source, row_counts.used, network.edges, row_counts.returned_pairs
    )
    warnings = edges.table.warnings("The graph")
    if not edges.window:
        unused_dates = last_unused_dates(edges.source, source, totals)
        return Facts(**figures, warnings=warnings, unused_dates=unused_dates)
    counts = _hold_out(context, edges)
    if start and (age := (start - edges.window.last).days) > days_held_out:
        warnings.append(
            f"The graph: its last day, {edges.window.last}, is {age:,} days before the start. The "
            "power allows for less drift than that. Design again on newer rows before you launch."
        )
    return Facts(
        **figures,
        warnings=warnings if counts else [*warnings, NO_HOLD_OUT_WARNING],
        first_day=edges.window.first,
        last_day=edges.window.last,
        held_out=counts,
    )


def _hold_out(context: StageContext[Settings], edges: EdgeList) -> InteractionCounts | None:
    """Store an earlier graph and the interactions after it, for the plan to try clusters on."""
    show_step("Holding days out")
    settings, engine, draft = context.settings, context.engine, context.draft
    if not (split := held_out(edges, settings.source, settings.days_held_out, engine.totals)):
        return None
    graph, interactions = split
    before = engine.store_edges(graph, draft.folder, EARLIER_EDGES)[0]
    after = engine.store_edges(interactions.edges, draft.folder, LATER_EDGES)[0]
    draft.files |= before.files | after.files
    columns = {
        "degree": before.rows_per_unit,
        "later_degree": after.rows_per_unit,
        "interactions": interactions.totals,
    }
    draft.write(HELD_OUT, pa.table({"unit_id": graph.units} | columns))
    has_neighbours = engine.network(before).degree > 0
    return interactions.days if has_neighbours.sum() >= MIN_UNITS else None


def held_out_of(snapshot: StageOutput[Settings, Facts], engine: Engine) -> HoldoutGraph | None:
    """The earlier graph and the held-out interactions, if the snapshot has them."""
    if not (counts := snapshot.facts.held_out):
        return None
    version = snapshot.version

    def network(table: str, degree: str) -> Network:
        return tables.network_of(version, engine, table, tables.column(version, degree, HELD_OUT))

    totals = tables.column(version, "interactions", HELD_OUT)
    earlier, later = network(EARLIER_EDGES, "degree"), network(LATER_EDGES, "later_degree")
    return HoldoutGraph(earlier, later, totals, counts)


def held_out_drift(
    snapshot: StageOutput[Settings, Facts], engine: Engine, cluster: Ints
) -> Drift | None:
    """How clusters of the snapshot's units, made elsewhere, hold on the days held out."""
    if not (holdout := held_out_of(snapshot, engine)):
        return None
    earlier_ids = id_array(snapshot.version.read(HELD_OUT, ["unit_id"])["unit_id"])
    at = positions(earlier_ids, tables.unit_ids(snapshot.version), as_typed=True)
    # A unit that has since left the graph is in no cluster, so it gets a cluster to itself.
    singletons = cluster.max() + np.cumsum(at < 0)
    drift = holdout.drift(np.where(at >= 0, cluster[at], singletons).astype(np.int32))
    return drift.model_copy(update={"of_given_clusters": True})


STAGE = SharedStage(
    name="graph_snapshot",
    description=(
        "A row per unit, with its neighbours stored beside it, without repeats or self-loops."
    ),
    progress_label="Reading the graph",
    group="design",
    revision=6,
    sources=[GRAPH],
    is_copied=lambda spec: bool(spec.design.upstream_experiments),
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
    columns={
        "unit": "The unit's number in graph_neighbours.",
        "degree": "Its number of neighbours; in a two-sided log, of ids on the other side.",
        "in_degree": "In a directed graph: the number of edges that point to it.",
        "out_degree": "In a directed graph: the number of edges that start at it.",
        "volume": "In a two-sided log: its total weight.",
    },
)
