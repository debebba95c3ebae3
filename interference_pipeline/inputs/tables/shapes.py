"""Graphs in a table of another shape than an edge list: a matrix, or a column of lists."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Array, Floats
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.columns.formatted import matches
from interference_pipeline.inputs.columns.profile import PERSON_NAME, as_text, words
from interference_pipeline.inputs.formats.parquet import open_arrow
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.texts import text_array

SMALLEST_MATRIX = 5
LIST_ROWS = 5000
BETWEEN_ITEMS = r"\s*[,;|]\s*|\s+"
AROUND_ITEMS = """[]{}()'" """
PLURAL = re.compile(r"(.*_)?(friends|followers|follows|contacts|neighbou?rs|connections|ids|list)")

Matrix = tuple[list[str], list[str], Floats]
"""The ids of its rows and of its columns, and its values."""


def from_matrix(table: Table) -> Table | None:
    """Its edges, if the table has only numbers, and is square or has ids on both sides."""
    width = len(table.names)
    if width < 4 or table.faults:
        return None
    most = width + 1 if width < SMALLEST_MATRIX else 3 * width
    rows = table.run(f"select count(*) as n from (from input limit {most + 1})")["n"][0].as_py()
    if not width / 3 <= rows <= most:
        return None
    # pandas writes its index to Parquet as the last column.
    columns = sorted(table.columns, key=lambda column: column.name != "__index_level_0__")
    cells = table.run(f"select {', '.join(map(as_text, columns))} from input")
    grid = np.column_stack([column.fill_null("").to_numpy() for column in cells.columns])
    if table.has_header:
        grid = np.vstack([[column.name for column in columns], grid])
    if not (matrix := _labelled(grid) or _bare(grid)):
        if (body := _numbers(grid[1:, 1:])) is not None and _is_sparse(body):
            raise InputError(
                f"{table.name}: it looks like an adjacency matrix, but its rows and columns do not "
                "have the same ids. Give them those, or write the graph as an edge list."
            )
        return None
    down, across, values = matrix
    is_symmetric = down == across and np.array_equal(values, values.T)
    source, target = np.nonzero(np.triu(values) if is_symmetric else values)
    ends = {"source": text_array(down).take(source), "target": text_array(across).take(target)}
    edges = pa.table(ends | {"weight": values[source, target]})
    found = open_arrow(table.name, edges, table.source, table.scratch)
    origin = "units numbered from 0" if len(values) == len(grid) else "ids from its header"
    notes = [*table.notes, f"an adjacency matrix, {origin}"]
    return replace(found, units=text_array([*down, *across]), notes=notes)


def _labelled(grid: Array) -> Matrix | None:
    down, across = list(grid[1:, 0]), list(grid[0, 1:])
    if all(re.fullmatch(r"[XV]\d+", name) for name in across) and down[0].isdecimal():
        # R lets no column's name start with a digit.
        across = [name[1:] for name in across]
    if not (_are_distinct(down) and _are_distinct(across)):
        return None
    if (values := _numbers(grid[1:, 1:])) is None:
        return None
    overlap = len({*down} & {*across}) / min(len(down), len(across))
    fits = {*down} == {*across} or (overlap >= 0.5 and _is_sparse(values))
    return (down, across, values) if fits else None


def _bare(grid: Array) -> Matrix | None:
    """Without ids on both sides, only the numbers show a matrix."""
    width = grid.shape[1]
    ids = list(grid[0]) if len(grid) > width else [str(at) for at in range(width)]
    if len(grid) - width not in (0, 1) or width < SMALLEST_MATRIX or not _are_distinct(ids):
        return None
    if (values := _numbers(grid[-width:])) is None:
        return None
    fits = np.array_equal(values, values.T) or not values.diagonal().any()
    return (ids, ids, values) if fits else None


def _numbers(cells: Array) -> Floats | None:
    text = pa.array(cells.ravel(), pa.large_string())
    for form, number in (("|(?i:false)", "0"), ("(?i:true)", "1")):
        text = pc.if_else(matches(text, form), pa.scalar(number, text.type), text)
    try:
        values: Floats = text.cast(pa.float64()).to_numpy().reshape(cells.shape)
    except pa.ArrowInvalid:
        return None
    return values if (values >= 0).all() else None


def _is_sparse(values: Floats) -> bool:
    return min(values.shape) >= 2 * SMALLEST_MATRIX and bool((values == 0).mean() > 0.6)


def _are_distinct(ids: list[str]) -> bool:
    return len({*ids} - {""}) == len(ids)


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
    rows = table.head(LIST_ROWS).ask(f"select {as_text(column)} as cell from input")
    return text_array(row["cell"] for row in rows).drop_null()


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
    # R's c(1, 2) may as well be written 1:2, and is refused later.
    if len(several) < max(1, 0.1 * len(cells)) or pc.any(matches(cells, r"c\(.*")).as_py():
        return False
    units = _head(table, unit)
    if pc.any(pc.or_(matches(units, r"[\[(].*"), pc.is_in(units, value_set=several))).as_py():
        return False
    if pc.all(bracketed).as_py() or PLURAL.fullmatch(words(lists.name)):
        return True
    items = pc.split_pattern_regex(several, BETWEEN_ITEMS).flatten()
    known = pc.is_in(pc.utf8_trim(items, AROUND_ITEMS), value_set=units)
    return bool(pc.mean(known).as_py() > 0.6)
