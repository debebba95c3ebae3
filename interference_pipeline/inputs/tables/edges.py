"""A graph source as its units, sorted by id, and a query for its edges."""

import datetime as dt
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Array
from interference_pipeline.compiled import thread_map
from interference_pipeline.errors import InputError, n_of
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.columns.ids import positions, require_overlap
from interference_pipeline.inputs.columns.lookup import ABSENT, Lookup
from interference_pipeline.inputs.columns.oddities import near_misses, review_ids
from interference_pipeline.inputs.days import Period, Window
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.tables.edge_rows import (
    BAD_WEIGHT,
    EDGE,
    EMPTY_ID,
    NO_WEIGHT,
    RETURN,
    SELF_LOOP,
    EdgeRows,
    Log,
    Survey,
    open_edge_rows,
    sorted_distinct,
)
from interference_pipeline.inputs.tables.lists import read_eligible
from interference_pipeline.inputs.tables.plausibility import review_graph, review_market
from interference_pipeline.inputs.totals import Totals, local_totals
from interference_pipeline.networks.base import BuiltNetwork, Network
from interference_pipeline.networks.kinds import kind_of
from interference_pipeline.spec import GraphSource

MOST_RETURNS = MOST_UNKNOWN = 0.2


@dataclass(frozen=True)
class EdgeList:
    source: EdgeRows
    """Its edges' ends may be missing from `units`."""
    units: pa.Array
    """A unit's number is its place here."""
    survey: Survey
    notes: list[str] = field(default_factory=list)
    log: Log | None = None
    window: Window | None = None
    """The days of the `log` that it is from."""

    @property
    def table(self) -> Table:
        return self.source.table

    @property
    def weighted(self) -> bool:
        return self.source.is_weighted

    def account(self, matched: int, graph: Network) -> tuple[dict[str, int], list[str]]:
        """What was dropped and why, given the rows with both ends among the units."""
        self._require_ties(graph)
        rows, sides, edges = self.survey.rows, self.source.sides, graph.edges
        dropped = {
            "repeats": matched - edges,
            "self_loops": rows[SELF_LOOP],
            "empty_ids": rows[EMPTY_ID],
            "zero_weights": rows[NO_WEIGHT],
            "ineligible": rows[EDGE] + rows[RETURN] - matched,
        }
        # With weights, a repeat adds to its edge.
        lost = {
            why: n for why, n in dropped.items() if n and (why, self.weighted) != ("repeats", True)
        }
        reasons = ", ".join(f"{why.replace('_', ' ')} {n:,}" for why, n in lost.items())
        kept = f"Kept {n_of(len(self.units), 'unit')} and "
        if sides:
            kept += f"{n_of(edges, 'pair')} of {sides.source} and {sides.via}"
        else:
            kept += n_of(edges, "undirected edge")
        if self.weighted and dropped["repeats"]:
            kept += f", with {n_of(dropped['repeats'], 'repeat')} added to their weights"
        used = [*self.source.ends, *([self.source.weight.column] if self.source.weight else [])]
        used += [self.log.calendar.column] if self.log else []
        summary = self.table.summary(rows.total(), used)
        note = f"{summary} {kept}; rows dropped: {reasons or 'none'}."
        if dropped["empty_ids"]:
            note += " An id beside an empty one still counts as a unit."
        if rows[RETURN]:
            note += (
                f" {n_of(rows[RETURN], 'row')} with a negative weight counted as returns: they "
                "lower their pair's weight, to 0 at the least."
            )
        if sides and lost.get("repeats"):
            note += " For volume to follow the rows, set `repeats: count`."
        return dropped, [note, *self.notes]

    def numbers(self) -> pa.Table:
        return pa.table({"id": self.units, "unit": np.arange(len(self.units), dtype=np.int32)})

    def build_network(self) -> tuple[BuiltNetwork, int]:
        """The network in memory, and the number of rows that went into it."""
        listed = [self.units]
        if self.survey.via is not None:
            # In a market, an id that is not a unit still takes its part of the demand.
            listed = [pa.concat_arrays([self.units, self.survey.ids]), self.survey.via]
        source, target, *weights = self._columns(*listed)
        kind, units = kind_of(self.source.sides), len(self.units)
        built = kind.build(units, source, target, weights[0] if weights else None)
        return built, int(np.count_nonzero(source < units))

    def _require_ties(self, graph: Network) -> None:
        if graph.degree.any():
            return
        rows = self.survey.rows
        if sides := self.source.sides:
            raise InputError(
                f"{self.table.name}: no {sides.via!r} is on rows with two different units of "
                f"{sides.source!r}, so nothing joins them. Of its {n_of(rows.total(), 'row')}, "
                f"{rows[EDGE]:,} have both ids and a weight above 0. Check `weight` and "
                "`eligible`, and that `via` names who is shared, such as the buyer."
            )
        raise InputError(
            f"{self.table.name}: its {n_of(rows.total(), 'row')} give no edge between two units, "
            "and a graph needs at least one. Check `source`, `target` and `eligible`."
        )

    def _columns(self, *lists: pa.Array) -> list[Array]:
        """Of the rows whose ends are both listed, with places for ids. One list serves both."""
        rows = self.survey.give_up_rows() or self.source.numbered()
        places = [Lookup(listed).places(rows.ids) for listed in lists]
        sides = (places[0], rows.source), (places[-1], rows.target)
        ends = thread_map(lambda side: side[0][side[1]], sides)
        kept = np.logical_or.reduce([rows.kind == kind for kind in self.source.kept_kinds])
        kept &= (ends[0] != ABSENT) & (ends[1] != ABSENT)
        columns = ends if rows.weight is None else [*ends, rows.weight]
        return thread_map(lambda column: column[kept], columns)


@dataclass(frozen=True)
class NamedGraph:
    graph: Network
    ids: pa.Array
    notes: list[str]
    warnings: list[str]


def read_graph(reader: Reader, source: GraphSource, held: object = None) -> NamedGraph:
    edges = read_edges(reader, source, local_totals, held, hold=True)
    (graph, *_), matched = edges.build_network()
    notes = edges.account(matched, graph)[1]
    return NamedGraph(graph, edges.units, notes, edges.table.warnings())


def read_edges(
    reader: Reader,
    source: GraphSource,
    totals: Totals,
    held: object = None,
    period: Period | None = None,
    days_more: int = 0,
    left_out: Collection[dt.date] = (),
    *,
    hold: bool = False,
) -> EdgeList:
    """With `date`, from the rows of the `period`, or else of the source's last `days`.

    Its `log` then reaches `days_more` further back. `hold` is for a graph that is to be in memory.
    """
    period = period or Period(days=source.days)
    wider = replace(period, days=period.days and period.days + days_more)
    rows, log, window = open_edge_rows(reader, source, wider, held, hold=hold), None, None
    if source.date:
        log = Log.of(rows, source, totals, left_out)
        rows = _rows_of(log, window := period.within(log.days))
    table, found = rows.table, rows.survey(totals)
    if rows.weight and (bad := found.rows[BAD_WEIGHT]):
        place, value = table.first(f"{rows.kind} = {BAD_WEIGHT}", rows.weight.column)
        raise InputError(
            f"{place}: the weight {value!r} is not a number{'' if rows.sides else ' of 0 or more'} "
            f"({n_of(bad, 'such row')} in all). Correct them, or drop `weight`."
        )
    review_ids(table, rows.ends_with_units, ids := found.ids)
    if found.via is None:
        review_graph(table, rows.ends, found.edges, are_named=source.source is not None)
    else:
        review_ids(table, rows.ends[1:], found.via)
        review_market(table, rows.ends, found.edges)
    if rows.sides and (unknown := found.rows[EMPTY_ID] / max(1, found.rows.total())) > MOST_UNKNOWN:
        table.doubts.append(
            f"{unknown:.0%} of its rows lack an id in {rows.sides.via!r} or {rows.sides.source!r}, "
            "and make no ties. Competition for that demand is taken to be like the rest."
        )
    if found.rows[RETURN] > MOST_RETURNS * found.rows[EDGE]:
        table.doubts.append(
            f"its {found.rows[RETURN]:,} negative weights were read as returns, which are seldom "
            "so many. If they are low ratings or the like, drop `weight`."
        )
    notes: list[str] = []
    if source.eligible:
        ids, notes, doubts = _restricted(reader, source, ids)
        table.doubts += [f"in `eligible`, {doubt}" for doubt in doubts]
    if not 0 < len(ids) <= limits.UNITS:
        raise InputError(
            f"{table.name}: it has {len(ids):,} units, and a graph needs 2 to {limits.UNITS:,}. "
            "Check the export that wrote it."
        )
    return EdgeList(rows, ids, found, notes, log, window)


def _rows_of(log: Log, window: Window) -> EdgeRows:
    if not log.count(window):
        span = f"it runs from {min(log.days)} to {max(log.days)}" if log.days else "it is empty"
        raise InputError(
            f"{log.rows.table.name}: it has no row from {window.first} to {window.last} to make a "
            f"graph of; {span}. Check `start`, `as_of` and `graph.days`."
        )
    rows = log.during(window)
    rows.table.notes.append(f"only the days from {window.first} to {window.last}")
    return rows


def _restricted(
    reader: Reader, source: GraphSource, ids: pa.Array
) -> tuple[pa.Array, list[str], list[str]]:
    """The eligible units, spelled as the graph spells those that it has; notes; and doubts."""
    assert source.eligible
    eligible, note, doubts = read_eligible(reader, source.eligible)
    at = positions(eligible, ids, as_typed=source.eligible.ids == "text")
    require_overlap(source.eligible.name, eligible, ids, at, "graph.eligible.unit")
    units = sorted_distinct(pa.concat_arrays([ids.take(at[at >= 0]), eligible.filter(at < 0)]))
    outcome = f"{(at < 0).sum():,} of them are not in the graph, and join it with no edges."
    return units, [f"{note} {outcome}"], doubts + near_misses(eligible.filter(at < 0), ids)
