"""What a log's other days say of its graph: those held out before the start, and those after it."""

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Floats
from interference_pipeline.inputs.columns.ids import id_array, positions
from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.proposal import unused_dates
from interference_pipeline.inputs.tables.edge_rows import EDGE, EdgeRows, Log
from interference_pipeline.inputs.tables.edges import EdgeList
from interference_pipeline.inputs.tables.measures import added_up, fixed_point
from interference_pipeline.inputs.totals import Totals
from interference_pipeline.networks.stats import InteractionCounts
from interference_pipeline.spec import GraphSource

FEWEST_INTERACTIONS = 100
PAIRS_COMPARED, MOST_REPEATS_OF_TIES = 200_000, 0.01


@dataclass(frozen=True)
class Interactions:
    """Among a graph's units, on days after its own."""

    edges: EdgeList
    totals: Floats
    """Each unit's number or weight of them, with people outside the graph too."""
    days: InteractionCounts


def interactions(
    log: Log, window: Window, units: pa.Array, totals: Totals, *, since: dt.date | None = None
) -> Interactions | None:
    """None if there are too few to go by. Ties that last count from the day that is `since`."""
    if log.count(window) < FEWEST_INTERACTIONS:
        return None
    rows = log.during(Window(since or window.first, window.last))
    rows = replace(rows, counted=not rows.weight)
    survey = rows.survey(totals)
    counts = survey.edges
    if (number := int(counts.as_source.sum())) < FEWEST_INTERACTIONS:
        return None
    at = positions(counts.ids, units, as_typed=True)
    by_id = counts.as_source if rows.sides else counts.as_source + counts.as_target
    ends = np.bincount(at[at >= 0], by_id[at >= 0], len(units))
    own, weight = _weights(rows, units, totals) if rows.weight else (ends.astype(float), None)
    found = [day for day in window.days if day in log.days]
    days = InteractionCounts(
        first_day=found[0],
        last_day=found[-1],
        interactions=number,
        from_strangers=int(counts.as_source[at < 0].sum()) / number,
        ties_since=since,
        weight=weight,
        only_eligible=log.source.eligible is not None,
    )
    return Interactions(EdgeList(rows, units, survey), own, days)


def _weights(rows: EdgeRows, units: pa.Array, totals: Totals) -> tuple[Floats, float]:
    """Each unit's total, and that of all rows."""
    parts = fixed_point("weight", whole=False).items()
    sums = ", ".join(f"sum({part})::bigint as {label}" for label, part in parts)
    sides = ["source"] if rows.sides else ["source", "target"]
    ends = f"select unnest([{', '.join(sides)}]) as id, weight from ({rows.query})"
    found = totals(rows.table, f"select id, {sums} from ({ends}) group by id", ["id"])
    at = positions(id_array(found["id"]), units, as_typed=True)
    return added_up(found, "", at, len(units)), float(added_up(found, "", 0 * at, 1)[0]) / len(
        sides
    )


def held_out(
    edges: EdgeList, source: GraphSource, days: int, totals: Totals
) -> tuple[EdgeList, Interactions] | None:
    """The graph as it would have been made `days` earlier, and the interactions since.

    A short log spares fewer days, down to a third of its own.
    """
    assert edges.log and edges.window
    log, window = edges.log, edges.window
    span = min(
        (window.last - min(log.arrived, default=window.first)).days + 1, window.length + days
    )
    if not (days := min(days, max(span - window.length, span // 3))):
        return None
    later = Window.ending(window.last, days)
    before = later.before(window.length)
    if log.count(before) < FEWEST_INTERACTIONS:
        return None
    rows = log.during(before)
    found = rows.survey(totals)
    units = edges.units if source.eligible else found.ids
    since = min(log.days) if _are_ties(edges, source, totals) else None
    after = interactions(log, later, units, totals, since=since) if found.rows[EDGE] else None
    return (EdgeList(rows, units, found), after) if after else None


def _are_ties(edges: EdgeList, source: GraphSource, totals: Totals) -> bool:
    """Such as friendships, each listed once with the day it began, which newer ones only add to."""
    if source.days or source.repeats or source.via:
        return False
    sampled = f"hash(source, target) % {1 + edges.survey.rows[EDGE] // PAIRS_COMPARED} = 0"
    query = f"select source, target, count(*) as n from ({edges.source.query}) where {sampled}"
    rows = totals(edges.table, f"{query} group by all", ["source", "target"])["n"].to_numpy()
    return bool((rows - 1).sum() <= MOST_REPEATS_OF_TIES * rows.sum())


def last_days(rows: EdgeRows, source: GraphSource, totals: Totals) -> dict[str, dt.date]:
    """For a graph without `date`: the column that looks like one, if any, and its last day."""
    taken = [*rows.ends, *([rows.weight.column] if rows.weight else [])]
    calendar = unused_dates(
        rows.table, taken, source.model_copy(update={"timezone": "UTC"}), totals
    )
    return {calendar.column.name: max(calendar.days)} if calendar else {}


def after_the_start(last: dict[str, dt.date], start: dt.date) -> list[str]:
    """A warning, given `last_days`."""
    return [
        f"The graph: its column {name!r} runs to {day}, past the start ({start}), and all its rows "
        "were made edges. Edges that form during an experiment can follow the treatment, and bias "
        f"the result. Set `graph.date` to {name!r} to use only the rows before the start."
        for name, day in last.items()
        if day >= start
    ]
