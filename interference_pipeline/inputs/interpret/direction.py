"""What a graph's source shows of a direction: its columns' names, its format and its edges."""

import re
from collections.abc import Sequence

from interference_pipeline.choices import Direction, OneWay
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.table import Column, Table, snake_case
from interference_pipeline.inputs.type.ids import id_sql
from interference_pipeline.spec import GraphSource

FOLLOWED = "followee", "followed", "following", "leader", "creator"
INFLUENCES = {
    *(
        (followed, fan)
        for followed in FOLLOWED
        for fan in ("follower", "subscriber", "fan", "user")
    ),
    *(("user", fan) for fan in ("follower", "subscriber", "fan")),
    *(("sender", end) for end in ("receiver", "recipient")),
    ("caller", "callee"),
}
"""Pairs of words for an edge's ends, of which the first affects the second."""
LOG_ROWS = 200_000
"""How many of a log's first rows show whether its rows are answered."""
MIN_RETURNED, MIN_RETURNED_SHARE = 5, 0.005
"""With fewer pairs listed both ways, in number or in share, they may be mere duplicates."""
REVERSED_BY_CHANCE = 0.4, 0.55
"""If the order of a row's ends means nothing, about half of the repeated rows are reversed."""


def direction_by_names(ends: Sequence[Column]) -> OneWay | None:
    """The direction that the two ends' names imply, as follower and followee do."""
    source, target = (set(re.findall("[a-z]+", snake_case(end.name))) for end in ends)
    pairs = {(a, b) for a in source - target for b in target - source}
    forward, backward = (any(pair[::step] in INFLUENCES for pair in pairs) for step in (1, -1))
    if forward == backward:
        return None
    return "source_affects_target" if forward else "target_affects_source"


def direction_of_log(table: Table, ends: Sequence[Column]) -> Direction:
    """The direction that `init` proposes for a log of who did what to whom.

    If most rows are answered, as in conversations, influence may run both ways whatever the names.
    """
    if not (direction := direction_by_names(ends)):
        return "estimate"
    a, b = (id_sql(table, end) for end in ends)
    reciprocity = table.scalar(
        "select avg(ways - 1) from (select count(*) over (partition by least(a, b), greatest(a, "
        f"b)) as ways from (select distinct {a} as a, {b} as b from (from input limit {LOG_ROWS})) "
        "where a <> b)"
    )
    return direction if (reciprocity or 0) < 1 / 2 else "estimate"


def review_declared_direction(table: Table, source: GraphSource) -> None:
    """Refuse a direction that the format rules out, and note a declared one that is not used."""
    if source.is_directed and table.is_directed is False:
        raise InputError(
            f"{table.name}: it declares some or all of its edges undirected, so the order of an "
            "edge's ends means nothing. Remove `direction`, or export the graph as a directed one."
        )
    if table.is_directed and not (source.direction or source.via):
        table.notes.append("declared directed, but read as undirected unless you set `direction`")


def direction_advice(source: GraphSource, rows: int, pairs: int, returned_pairs: int) -> str:
    """A suggestion if the graph seems directed and the user has not said; or else empty."""
    fewest = max(MIN_RETURNED, MIN_RETURNED_SHARE * pairs)
    if source.direction or not fewest <= returned_pairs < pairs / 2:
        return ""
    low, high = REVERSED_BY_CHANCE
    if not source.date and low * (rows - pairs) <= returned_pairs <= high * (rows - pairs):
        return ""
    return (
        f"The graph lists {returned_pairs / pairs:.0%} of its pairs in both directions and the "
        "rest in only one, so its edges seem to have a direction. If influence runs only one way, "
        "taking them as undirected can bias the launch effect. Set `graph.direction` to "
        "`source_affects_target`, `target_affects_source` or `estimate`; or to `undirected`, if a "
        "tie works both ways."
    )
