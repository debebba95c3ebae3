"""Graphs in a table of another shape than an edge list: a matrix, or a column of lists."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.inputs.columns.formatted import matches
from interference_pipeline.inputs.columns.ids import id_array, numbered
from interference_pipeline.inputs.columns.profile import PERSON_NAME, as_text, words
from interference_pipeline.inputs.formats.parquet import open_arrow
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table

SMALLEST_MATRIX = 5
LIST_ROWS = 5000
BETWEEN_ITEMS = r"\s*[,;|]\s*|\s+"
AROUND_ITEMS = """[]{}()'" """
PLURAL = re.compile(r"(.*_)?(friends|followers|follows|contacts|neighbou?rs|connections|ids|list)")


def from_matrix(table: Table) -> Table | None:
    """Its edges, if the table is square, has only numbers, and has the same ids on both sides."""
    width = len(table.names)
    if width < 4 or table.faults:
        return None
    rows = table.run(f"select count(*) as n from (from input limit {width + 2})")["n"][0].as_py()
    if not width - 1 <= rows <= width + 1:
        return None
    cells = table.run(f"select {', '.join(map(as_text, table.columns))} from input")
    grid = np.column_stack([column.to_numpy() for column in cells.columns])
    if table.has_header:
        grid = np.vstack([table.names, grid])
    labels, body = _labelled(grid)
    try:
        values = np.where(body == None, "0", body).astype(float)  # noqa: E711
    except ValueError:
        return None
    if values.shape[0] != values.shape[1] or not (values >= 0).all():
        return None
    is_symmetric = np.array_equal(values, values.T)
    # Without ids on both sides, only the numbers show a matrix.
    looks_so = len(values) >= SMALLEST_MATRIX and (is_symmetric or not values.diagonal().any())
    if len(values) == width and not looks_so:
        return None
    ids = numbered(len(values), 0) if labels is None else pa.array(labels, pa.string())
    if ids.null_count or len(pc.unique(ids)) < len(ids):
        return None
    source, target = np.nonzero(np.triu(values) if is_symmetric else values)
    edges = {
        "source": ids.take(source),
        "target": ids.take(target),
        "weight": values[source, target],
    }
    found = open_arrow(table.name, pa.table(edges), table.source, table.scratch)
    origin = "units numbered from 0" if labels is None else "ids from its header"
    return replace(found, units=ids, notes=[*table.notes, f"an adjacency matrix, {origin}"])


def _labelled(grid: np.ndarray) -> tuple[list[str] | None, np.ndarray]:
    across = list(grid[0, 1:])
    # A bare symmetric matrix matches itself too, but then its first row repeats.
    if across == list(grid[1:, 0]) and len(set(across)) == len(across):
        return across, grid[1:, 1:]
    if grid.shape[0] == grid.shape[1] + 1:
        return list(grid[0]), grid[1:]
    return None, grid


def list_column(table: Table) -> list[Column] | None:
    """Among many columns, a unit's and the one that lists its neighbours, such as `friends`."""
    columns = [column for column in table.data_columns if not column.fault]
    lists = [column for column in columns if PLURAL.fullmatch(words(column.name))]
    people = [column for column in columns if PERSON_NAME.fullmatch(words(column.name))]
    people = people or [column for column in columns if words(column.name) == "id"]
    if len(columns) > 2 and len(lists) == len(people) == 1:
        return [*people, *lists] if _holds_lists(table, *people, *lists) else None
    return None


def from_lists(table: Table, unit: Column, lists: Column) -> Table | None:
    """A row for each item, if the second column lists the first one's neighbours."""
    if not _holds_lists(table, unit, lists):
        return None
    items = f"{lists.sql}::varchar[]"
    if lists.type == "VARCHAR":
        inside = f"trim({lists.sql}, {literal(AROUND_ITEMS)})"
        between = "\\s*[,;|]\\s*" if _has_spaced_ids(table, unit) else BETWEEN_ITEMS
        items = f"regexp_split_to_array({inside}, '{between}')"
    values = [f"c{at}" for at in range(len(table.names))]
    # A unit with no neighbours keeps its row, and so stays a unit.
    item = f"unnest(case when len({items}) > 0 then {items} else [null::varchar] end)"
    values[lists.at] = f"""trim({item}, '''" ')"""
    types = [("VARCHAR" if at == lists.at else kind) for at, kind in enumerate(table.types)]
    found = table.selecting(values, table.names, types)
    found.parts = [replace(part, place="item {:,}".format) for part in found.parts]
    found.notes.append(f"a row for each id listed in {lists.name!r}")
    return found


def _head(table: Table, column: Column) -> pa.Array:
    rows = table.run(f"select {as_text(column)} as cell from input limit {LIST_ROWS}")
    return id_array(rows["cell"]).drop_null()


def _has_spaced_ids(table: Table, unit: Column) -> bool:
    return bool(pc.any(pc.match_substring(_head(table, unit), " ")).as_py())


def _holds_lists(table: Table, unit: Column, lists: Column) -> bool:
    """`Lee, Ann` is one id if the first column has such ids too, and two if it has Lee and Ann."""
    if lists.type != "VARCHAR":
        return bool(re.fullmatch(r"\w+\[\d*\]", lists.type))
    if table.source.ids == "text":
        return False
    cells = _head(table, lists)
    bracketed = matches(cells, r"\[.*\]")
    several = cells.filter(pc.or_(bracketed, pc.match_substring_regex(cells, BETWEEN_ITEMS)))
    if len(several) < max(1, 0.1 * len(cells)):
        return False
    units = _head(table, unit)
    if pc.any(pc.or_(matches(units, r"[\[(].*"), pc.is_in(units, value_set=several))).as_py():
        return False
    if pc.all(bracketed).as_py() or PLURAL.fullmatch(words(lists.name)):
        return True
    items = pc.split_pattern_regex(several, BETWEEN_ITEMS).flatten()
    known = pc.is_in(pc.utf8_trim(items, AROUND_ITEMS), value_set=units)
    return bool(pc.mean(known).as_py() > 0.6)
