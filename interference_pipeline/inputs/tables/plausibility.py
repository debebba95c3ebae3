"""What no social graph looks like, and so suggests that the wrong thing was read."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Ints
from interference_pipeline.errors import InputError, some
from interference_pipeline.inputs.columns.formatted import matches
from interference_pipeline.inputs.columns.oddities import require_no_marker
from interference_pipeline.inputs.columns.profile import DATE_FORM, FRACTION
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.tables.ends import FEWEST_ROWS

CHECK_THEM = "Check that `source` and `target` name the two people of an edge."


@dataclass(frozen=True)
class EndCounts:
    """How many edges each id starts and ends, repeats included."""

    ids: pa.Array
    as_source: Ints
    as_target: Ints


def review_graph(table: Table, ends: list[Column], counts: EndCounts, *, are_named: bool) -> None:
    """Refuses, or notes a doubt on the table. `are_named` is whether the user chose the ends."""
    sides = counts.as_source, counts.as_target
    require_no_marker(table, ends, counts.ids, sides[0] + sides[1], "unit")
    if sides[0].sum() < FEWEST_ROWS or table.units is not None:
        return
    names = [repr(end.name) for end in ends]
    share_ids = bool(((sides[0] > 0) & (sides[1] > 0)).any())
    if not share_ids and not are_named:
        for end, side in zip(ends, sides, strict=True):
            _require_ids(table, end, counts.ids.filter(side > 0))
    once = [name for name, side in zip(names, sides, strict=True) if side.max() == 1]
    if len(once) == 1:
        table.doubts.append(
            f"no id repeats in column {once[0]}, as if it numbered the rows, or the graph were a "
            f"tree. {CHECK_THEM}"
        )
    elif not share_ids:
        table.doubts.append(
            f"no id is in both column {names[0]} and column {names[1]}, as if they held two kinds "
            f"of thing. {CHECK_THEM}"
        )


def _require_ids(table: Table, column: Column, ids: pa.Array) -> None:
    for kind, form in (("dates", DATE_FORM), ("fractions", FRACTION)):
        if pc.mean(matches(ids, form)).as_py() > 0.8:
            raise InputError(
                f"{table.name}: column {column.name!r} holds {kind} ({some(ids.sort(), 3)}), and "
                "no id of the other end. Set `source` and `target` to the two people of an edge."
            )
