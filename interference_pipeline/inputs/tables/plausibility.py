"""What no social graph looks like, and so suggests that the wrong thing was read."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Ints
from interference_pipeline.errors import InputError, preview
from interference_pipeline.inputs.columns.formatted import matches
from interference_pipeline.inputs.columns.nulls import question
from interference_pipeline.inputs.columns.oddities import require_no_marker
from interference_pipeline.inputs.columns.profile import DATE_FORM, FRACTION
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.tables.ends import FEWEST_ROWS

CHECK_THEM = "Check that `source` and `target` name the two people of an edge."
MANY_BUYERS, LARGEST_BUYER = 200, 0.2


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
    _review_numbers(table, counts)
    names = [repr(end.name) for end in ends]
    share_ids = bool(((sides[0] > 0) & (sides[1] > 0)).any())
    if not share_ids and not are_named:
        for end, side in zip(ends, sides, strict=True):
            _require_ids(table, end, counts.ids.filter(side > 0))
    once = [name for name, side in zip(names, sides, strict=True) if side.max() == 1]
    if len(counts.ids) <= 3 and len(table.names) > 2:
        table.doubts.append(
            f"its many rows give only the ids {preview(counts.ids.sort())}. {CHECK_THEM}"
        )
    elif len(once) == 1:
        table.doubts.append(
            f"no id repeats in column {once[0]}, as if it numbered the rows, or the graph were a "
            f"tree. {CHECK_THEM}"
        )
    elif not share_ids:
        table.doubts.append(
            f"no id is in both column {names[0]} and column {names[1]}, as if they held two kinds "
            f"of thing. {CHECK_THEM} For listings and buyers, set `via` in place of `target`."
        )


def review_market(table: Table, ends: list[Column], counts: EndCounts) -> None:
    """The same for a two-sided log, where one id for all guests would join all that they bought."""
    for end, rows, role in zip(
        ends, (counts.as_source, counts.as_target), ("unit", "id"), strict=True
    ):
        require_no_marker(table, [end], counts.ids.filter(rows > 0), rows[rows > 0], role)
    rows = counts.as_target
    if np.count_nonzero(rows) >= MANY_BUYERS and rows.max() > LARGEST_BUYER * rows.sum():
        largest = counts.ids[int(rows.argmax())].as_py()
        table.doubts.append(
            f"{largest!r} is on {rows.max() / rows.sum():.0%} of the rows in column "
            f"{ends[1].name!r}. If it stands for all who are unknown, list it under `nulls`."
        )


def _review_numbers(table: Table, counts: EndCounts) -> None:
    """Two numbers that are no ids: 0 for nobody, and a first line that counts the edges."""
    zero, rows = pc.index(counts.ids, "0").as_py(), int(counts.as_source.sum())
    if zero >= 0 and not counts.as_source[zero] and table.source.nulls is None:
        others = np.delete(counts.as_source + counts.as_target, zero)
        if counts.as_target[zero] >= max(10, 2 * others.max()):
            table.doubts.append(f"'0' is by far its largest hub. {question('0')}")
    last = pc.index(counts.ids, str(rows - 1)).as_py()
    is_lone = last >= 0 and (counts.as_source[last], counts.as_target[last]) == (0, 1)
    if is_lone and not table.has_header and _first_row(table)[1] == str(rows - 1):
        table.doubts.append(
            "its first row was read as an edge, but may count the units and the edges. If so, set "
            "`skip_lines: 1`."
        )


def _first_row(table: Table) -> list[object]:
    return [column[0].as_py() for column in table.run("from input limit 1").columns]


def _require_ids(table: Table, column: Column, ids: pa.Array) -> None:
    for kind, form in (("dates", DATE_FORM), ("fractions", FRACTION)):
        if pc.mean(matches(ids, form)).as_py() > 0.8:
            raise InputError(
                f"{table.name}: column {column.name!r} holds {kind} ({preview(ids.sort(), 3)}), "
                "and no id of the other end. Set `source` and `target` to the two people of an "
                "edge."
            )
