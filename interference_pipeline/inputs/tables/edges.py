"""A graph source as its units, sorted by id, and a query for its edges."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Array
from interference_pipeline.compiled import in_threads
from interference_pipeline.errors import InputError, count
from interference_pipeline.graph.adjacency import MemoryGraph
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.columns.formatted import in_digits
from interference_pipeline.inputs.columns.ids import (
    formatted_as,
    id_array,
    id_sql,
    positions,
    require_overlap,
    require_sound,
)
from interference_pipeline.inputs.columns.lookup import ABSENT, Lookup
from interference_pipeline.inputs.columns.nulls import without_markers
from interference_pipeline.inputs.columns.numbers import Number, number
from interference_pipeline.inputs.columns.oddities import near_misses, review_ids
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.sql import cursor
from interference_pipeline.inputs.table import Column, Table, Totals, local_totals
from interference_pipeline.inputs.tables.ends import edge_columns
from interference_pipeline.inputs.tables.lists import read_eligible
from interference_pipeline.inputs.tables.plausibility import EndCounts, review_graph
from interference_pipeline.inputs.tables.shapes import from_lists, from_matrix, list_column
from interference_pipeline.spec import GraphSource

EDGE, EMPTY_ID, SELF_LOOP, BAD_WEIGHT, NO_WEIGHT = range(5)


@dataclass(frozen=True)
class EdgeList:
    table: Table
    columns: list[Column]
    query: str
    """Gives source, target and, if weighted, weight. Ends may be missing from `units`."""
    weighted: bool
    units: pa.Array
    """A unit's number is its place here."""
    rows: Counter[int]
    """By kind of row."""
    notes: list[str]

    def account(self, matched: int, edges: int) -> tuple[dict[str, int], list[str]]:
        """What was dropped and why, given the rows with both ends among the units."""
        if not edges:
            raise InputError(
                f"{self.table.name}: its {count(self.rows.total(), 'row')} give no edge between "
                "two units, and a graph needs at least one. Check `source`, `target` and "
                "`eligible`."
            )
        dropped = {
            "repeats": matched - edges,
            "self_loops": self.rows[SELF_LOOP],
            "empty_ids": self.rows[EMPTY_ID],
            "zero_weights": self.rows[NO_WEIGHT],
            "ineligible": self.rows[EDGE] - matched,
        }
        reasons = ", ".join(f"{why.replace('_', ' ')} {n:,}" for why, n in dropped.items() if n)
        kept = f"Kept {count(len(self.units), 'unit')} and {count(edges, 'undirected edge')}"
        summary = self.table.summary(self.rows.total(), self.columns)
        note = f"{summary} {kept}; rows dropped: {reasons or 'none'}."
        if dropped["empty_ids"]:
            note += " An id beside an empty one still counts as a unit."
        return dropped, [note, *self.notes]

    def numbers(self) -> pa.Table:
        return pa.table({"id": self.units, "unit": np.arange(len(self.units), dtype=np.int32)})

    def in_memory(self) -> tuple[MemoryGraph, int]:
        """The graph, and how many rows went into it: those whose ends are both units."""
        lookup = Lookup(self.units)
        parts = [_numbered(batch, lookup) for batch in self.table.batches(self.query)]
        columns = in_threads(np.concatenate, zip(*parts, strict=True)) or np.empty((2, 0), np.int32)
        del parts
        return MemoryGraph.from_edges(len(self.units), *columns), len(columns[0])


def _numbered(edges: pa.RecordBatch, lookup: Lookup) -> list[Array]:
    """The columns of the edges that join two units, with numbers in place of ids."""
    source, target = in_threads(lookup.places, edges.columns[:2])
    known = (source != ABSENT) & (target != ABSENT)
    return [np.asarray(column)[known] for column in (source, target, *edges.columns[2:])]


@dataclass(frozen=True)
class NamedGraph:
    graph: MemoryGraph
    ids: pa.Array
    notes: list[str]
    warnings: list[str]


def read_graph(reader: Reader, source: GraphSource, held: object = None) -> NamedGraph:
    edges = read_edges(reader, source, local_totals, held)
    graph, matched = edges.in_memory()
    notes = edges.account(matched, graph.edges)[1]
    return NamedGraph(graph, edges.units, notes, edges.table.warnings())


def read_edges(
    reader: Reader, source: GraphSource, totals: Totals, held: object = None
) -> EdgeList:
    table, ends = _open_edges(reader, source, held)
    weight = _weight(table, source)
    seen, ids = _survey(table, ends, weight, totals)
    require_sound(table, ends, ids)
    if mark := formatted_as(table, ids):
        table.id_decimal = mark
        table.notes.append("ids read as whole numbers")
        seen, ids = _survey(table, ends, weight, totals)
    a, b = (id_sql(table, column) for column in ends)
    kind = _row_kind(a, b, weight)
    tally = np.bincount(seen["kind"].to_numpy(), seen["starts"].to_numpy())
    rows = Counter({kind: int(total) for kind, total in enumerate(tally)})
    if weight and rows[BAD_WEIGHT]:
        place, value = table.first(f"{kind} = {BAD_WEIGHT}", weight.column)
        raise InputError(
            f"{place}: the weight {value!r} is not a number of 0 or more "
            f"({count(rows[BAD_WEIGHT], 'such row')} in all). Correct them, or drop `weight`."
        )
    review_ids(table, ends, ids)
    edges = seen.filter(pc.equal(seen["kind"], EDGE))
    counts = EndCounts(id_array(edges["id"]), edges["starts"].to_numpy(), edges["ends"].to_numpy())
    review_graph(table, ends, counts, are_named=source.source is not None)
    notes: list[str] = []
    if source.eligible:
        ids, notes, doubts = _restricted(reader, source, ids)
        table.doubts += [f"in `eligible`, {doubt}" for doubt in doubts]
    if not 0 < len(ids) <= limits.UNITS:
        raise InputError(
            f"{table.name}: it has {len(ids):,} units, and a graph needs 2 to {limits.UNITS:,}. "
            "Check the export that wrote it."
        )
    weights = f", {weight.value}::double as weight" if weight else ""
    query = f"select {a} as source, {b} as target{weights} from input where {kind} = {EDGE}"
    return EdgeList(
        table, [*ends, *([weight.column] if weight else [])], query, bool(weight), ids, rows, notes
    )


def _open_edges(reader: Reader, source: GraphSource, held: object) -> tuple[Table, list[Column]]:
    """As a table with a row per edge, whatever its shape, and the columns of the two ends."""
    table = reader.open(source, (source.source, source.target, source.weight), held=held)
    if source.source or source.target:
        ends = edge_columns(table, source)
    else:
        table = from_matrix(table) or table
        ends = list_column(table) or edge_columns(table, source)
    if listed := from_lists(table, *ends):
        return without_markers(listed), [listed.columns[end.at] for end in ends]
    return table, ends


def _row_kind(a: str, b: str, weight: Number | None) -> str:
    kind = f"case when {a} is null or {b} is null then {EMPTY_ID} when {a} = {b} then {SELF_LOOP} "
    if weight:
        unusable = f"({weight.bad} or {weight.blank} or {weight.value} < 0)"
        kind += f"when {unusable} then {BAD_WEIGHT} when {weight.value} = 0 then {NO_WEIGHT} "
    return f"{kind}else {EDGE} end::tinyint"


def _survey(
    table: Table, ends: list[Column], weight: Number | None, totals: Totals
) -> tuple[pa.Table, pa.Array]:
    """For each id and kind of row, the rows that it `starts` and `ends`; and all ids, sorted."""
    a, b = (id_sql(table, column) for column in ends)
    seen = totals(
        table,
        "select id, kind, sum(side)::bigint as ends, count(*) - ends as starts from (select "
        f"unnest([{a}, {b}]) as id, unnest([0, 1]) as side, {_row_kind(a, b, weight)} as kind "
        "from input) group by id, kind",
        ["id", "kind"],
    )
    ids = [id_array(seen["id"])]
    if table.units is not None:
        listed = id_array(table.units)
        ids.append(in_digits(listed, table.id_decimal) if table.id_decimal else listed)
    return seen, _sorted_distinct(pa.concat_arrays(ids))


def _weight(table: Table, source: GraphSource) -> Number | None:
    if source.weight is None:
        return None
    # SNAP, KONECT and Matrix Market have no header, and keep weights in the third column.
    name = "3" if source.weight == "weight" and not table.has_header else source.weight
    return number(table, table.column(name, "weight"))


def _restricted(
    reader: Reader, source: GraphSource, ids: pa.Array
) -> tuple[pa.Array, list[str], list[str]]:
    """The eligible units, spelled as the graph spells those that it has; notes; and doubts."""
    assert source.eligible
    eligible, note, doubts = read_eligible(reader, source.eligible)
    at = positions(eligible, ids, as_typed=source.eligible.ids == "text")
    require_overlap(source.eligible.path, eligible, ids, at, "graph.eligible.unit")
    units = _sorted_distinct(pa.concat_arrays([ids.take(at[at >= 0]), eligible.filter(at < 0)]))
    outcome = f"{(at < 0).sum():,} of them are not in the graph, and join it with no edges."
    return units, [f"{note} {outcome}"], doubts + near_misses(eligible.filter(at < 0), ids)


def _sorted_distinct(ids: pa.Array) -> pa.Array:
    """By their UTF-8 bytes, so that no locale, row order or engine changes a unit's number."""
    with cursor() as connection:
        connection.register("ids", pa.table({"id": ids}))
        ordered = id_array(
            connection.sql("from ids where id is not null order by id").to_arrow_table()["id"]
        )
    if len(ordered) < 2:
        return ordered
    return pa.concat_arrays(
        [ordered[:1], ordered[1:].filter(pc.not_equal(ordered[1:], ordered[:-1]))]
    )
