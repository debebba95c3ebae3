"""What a log's other days say of its graph: the days held out before the start, and those after."""

import datetime as dt
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Floats
from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.interpret.edge_rows import EdgeLog, EdgeRows, Kind
from interference_pipeline.inputs.interpret.edges import EdgeList
from interference_pipeline.inputs.interpret.measures import fixed_point_sql, sum_fixed_point
from interference_pipeline.inputs.interpret.proposal import find_unused_dates
from interference_pipeline.inputs.totals import Totals
from interference_pipeline.inputs.type.ids import id_array, positions
from interference_pipeline.networks.stats import InteractionCounts
from interference_pipeline.spec import GraphSource

MIN_INTERACTIONS = 100
PAIRS_COMPARED, MAX_REPEATS_OF_TIES = 200_000, 0.01
"""The pairs to sample, and the share of repeated rows up to which they count as lasting ties."""


class Interactions(NamedTuple):
    """The interactions among a graph's units, on days after those that the graph was made from."""

    edges: EdgeList
    totals: Floats
    """The number or weight of the interactions that reach each unit, from outside the graph too."""
    days: InteractionCounts


def read_interactions(
    log: EdgeLog, window: Window, units: pa.Array, totals: Totals, since: dt.date | None = None
) -> Interactions | None:
    """Read a window's interactions, or None if there are too few to go by.

    For lasting ties, such as friendships, all rows from the day `since` count.
    """
    if log.count(window) < MIN_INTERACTIONS:
        return None
    rows = log.rows_in(Window(since or window.first, window.last))
    rows = replace(rows, counts_rows=not rows.weight)
    stats = rows.collect_stats(totals)
    counts = stats.edges
    if (number := int(counts.as_source.sum())) < MIN_INTERACTIONS:
        return None
    at = positions(counts.ids, units, as_typed=True)
    by_end = {"source": counts.as_source, "target": counts.as_target}
    by_id = np.sum([by_end[end] for end in rows.network_kind.affected_ends], axis=0)
    ends = np.bincount(at[at >= 0], by_id[at >= 0], len(units))
    by_unit, weight = _weights(rows, units, totals) if rows.weight else (ends.astype(float), None)
    log_days = [day for day in window.days if day in log.days]
    days = InteractionCounts(
        first_day=log_days[0],
        last_day=log_days[-1],
        interactions=number,
        from_strangers=int(counts.as_source[at < 0].sum()) / number,
        ties_since=since,
        weight=weight,
        only_eligible=log.source.eligible is not None,
    )
    return Interactions(EdgeList(rows, units, stats), by_unit, days)


def _weights(rows: EdgeRows, units: pa.Array, totals: Totals) -> tuple[Floats, float]:
    """Return each unit's total weight, and that of all rows."""
    parts = fixed_point_sql("weight", whole=False).items()
    sums = ", ".join(f"sum({part})::bigint as {label}" for label, part in parts)
    sides = rows.network_kind.affected_ends
    ends = f"select unnest([{', '.join(sides)}]) as id, weight from ({rows.query})"
    by_id = totals(rows.table, f"select id, {sums} from ({ends}) group by id", ["id"])
    at = positions(id_array(by_id["id"]), units, as_typed=True)
    total = float(sum_fixed_point(by_id, "", 0 * at, 1)[0]) / len(sides)
    return sum_fixed_point(by_id, "", at, len(units)), total


def held_out(
    edges: EdgeList, source: GraphSource, days: int, totals: Totals
) -> tuple[EdgeList, Interactions] | None:
    """Return the graph as it would have been made `days` earlier, and the interactions since.

    A short log holds out fewer days, down to a third of its length. None if it has too few rows.
    """
    assert edges.log and edges.window
    log, window = edges.log, edges.window
    first = min(log.calendar.arrived, default=window.first)
    span = min((window.last - first).days + 1, window.length + days)
    if not (days := min(days, max(span - window.length, span // 3))):
        return None
    last_days = Window.ending(window.last, days)
    earlier_days = last_days.before(window.length)
    if log.count(earlier_days) < MIN_INTERACTIONS:
        return None
    rows = log.rows_in(earlier_days)
    stats = rows.collect_stats(totals)
    units = edges.units if source.eligible else stats.ids
    since = min(log.days) if _are_lasting_ties(edges, source, totals) else None
    if not stats.rows[Kind.EDGE]:
        return None
    interactions = read_interactions(log, last_days, units, totals, since)
    return (EdgeList(rows, units, stats), interactions) if interactions else None


def _are_lasting_ties(edges: EdgeList, source: GraphSource, totals: Totals) -> bool:
    """Whether rows are ties such as friendships: each listed once, with the day that it began."""
    if source.days or source.repeats or source.via:
        return False
    in_sample = f"hash(source, target) % {1 + edges.stats.rows[Kind.EDGE] // PAIRS_COMPARED} = 0"
    query = f"select source, target, count(*) as n from ({edges.source.query}) where {in_sample}"
    rows = totals(edges.table, f"{query} group by all", ["source", "target"])["n"].to_numpy()
    return bool((rows - 1).sum() <= MAX_REPEATS_OF_TIES * rows.sum())


def last_unused_dates(rows: EdgeRows, source: GraphSource, totals: Totals) -> dict[str, dt.date]:
    """In a graph without `date`, map the column that looks like one, if any, to its last day."""
    used_columns = [*rows.ends, *([rows.weight.column] if rows.weight else [])]
    in_utc = source.model_copy(update={"timezone": "UTC"})
    calendar = find_unused_dates(rows.table, used_columns, in_utc, totals)
    return {calendar.column.name: max(calendar.days)} if calendar else {}


def late_edge_warnings(last: dict[str, dt.date], start: dt.date) -> list[str]:
    """Warn if the column that `last_unused_dates` found runs into the experiment."""
    return [
        f"The graph: its column {name!r} runs to {day}, past the start ({start}), and all its rows "
        "were made edges. Edges that form during an experiment can follow the treatment, and bias "
        f"the result. Set `graph.date` to {name!r} to use only the rows before the start."
        for name, day in last.items()
        if day >= start
    ]
