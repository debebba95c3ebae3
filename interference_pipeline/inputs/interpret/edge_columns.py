"""Finding the edges in a table: which two columns are their ends, or a matrix, or neighbour lists.

The ends are chosen by the columns' names and by the ids that they share.
"""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Array, Floats
from interference_pipeline.errors import InputError, preview
from interference_pipeline.inputs.open.layout import ADJLIST_ADVICE
from interference_pipeline.inputs.open.parquet import open_arrow
from interference_pipeline.inputs.open.request import Request
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table, snake_case
from interference_pipeline.inputs.type.filters import apply_null_markers
from interference_pipeline.inputs.type.profile import (
    FRACTION,
    PERSON,
    PERSON_NAME,
    Profile,
    full_match,
    profile_columns,
    text_sql,
)
from interference_pipeline.spec import GraphSource
from interference_pipeline.texts import text_array

CONVENTIONS = [("source", "target"), ("src", "dst"), ("from", "to")]
OPPOSITES = [
    *CONVENTIONS,
    *(("source", end) for end in ("destination", "dest")),
    *(("follower", end) for end in ("followee", "followed", "following")),
    *(("sender", end) for end in ("receiver", "recipient")),
    *(("user", end) for end in ("friend", "follower", "contact", "neighbor", "neighbour")),
    *[("src", "dest"), ("caller", "callee"), ("ego", "alter"), ("start", "end"), ("left", "right")],
    *[("1", "2"), ("one", "two"), ("a", "b"), ("u", "v"), ("i", "j"), ("x", "y")],
]
BESIDE_OPPOSITES = re.compile(rf"{PERSON}|id|uid|key|name|oid|properties")
MIN_ROWS = 20
"""With fewer rows, what two columns share is chance."""
SAME_IDS = "more than two of its columns hold the same ids"
FEW_IDS, MAX_CANDIDATES, ROWS_COMPARED = 10, 30, 200_000

_Pair = tuple[Profile, Profile]
MIN_MATRIX_SIZE = 5
LIST_ROWS = 5000
BETWEEN_ITEMS = r"\s*[,;|]\s*|\s+"
AROUND_ITEMS = """[]{}()'" """
PLURAL = re.compile(r"(.*_)?(friends|followers|follows|contacts|neighbou?rs|connections|ids|list)")

_Matrix = tuple[list[str], list[str], Floats]
"""A matrix's row ids, column ids and values."""


def as_edge_list(table: Table, source: GraphSource) -> tuple[Table, list[Column]]:
    """Return a table with a row per edge, and its two ends, whatever shape the graph came in."""
    if source.source or source.target or source.date:
        ends = find_edge_columns(table, source)
    else:
        table = _matrix_to_edges(table) or table
        ends = _find_list_columns(table) or find_edge_columns(table, source)
    if listed := _lists_to_edges(table, *ends):
        return apply_null_markers(listed), [listed.columns[end.index] for end in ends]
    return table, ends


def find_edge_columns(table: Table, source: GraphSource) -> list[Column]:
    """Return the ends that the settings name, or else the pair that the evidence clearly shows."""
    columns = table.data_columns
    if len(columns) < 2:
        raise InputError(
            f"{table.name}: it has one column, and an edge needs two. If the fields are separated "
            "in an unusual way, set `delimiter`."
        )
    if source.source or source.target:
        key, other = ("via", source.via) if source.via else ("target", source.target)
        if source.source and other:
            ends = [table.column(source.source, "source"), table.column(other, key)]
            if ends[0] != ends[1]:
                return ends
        neither = "" if source.via else ", or set neither"
        raise InputError(
            f"{table.name}: set `source` and `{key}` to two different columns{neither}."
        )
    usual = _by_convention(table)
    taken = [table.find(name) for name in (source.weight, source.date) if name]
    others = [column for column in columns if column not in taken]
    if len(others) <= 2 or (usual and any(column.error for column in usual)):
        return usual or (others if len(others) == 2 else columns[:2])
    found = profile_columns(table)
    # After a row's number, the next two columns are where the ends are expected.
    first = columns[:3] if found and found[0].is_row_number else columns[:2]
    able = [p for p in found if p.column not in taken and _could_be_end(p, first)]
    if usual == columns[:2] and set(usual) <= {profile.column for profile in able}:
        return usual
    if any(column.error for column in columns[:2]) and not _pair_by_names(able):
        return columns[:2]
    return [profile.column for profile in _by_evidence(table, able[:MAX_CANDIDATES], others[:2])]


def _by_convention(table: Table) -> list[Column]:
    for names in CONVENTIONS:
        if len(ends := [found for name in names if (found := table.find(name))]) == 2:
            return ends
    return []


def _could_be_end(profile: Profile, first: list[Column]) -> bool:
    """Whether a column may hold ids. Those that come `first` get the benefit of the doubt."""
    if profile.share(r"\{.*:.*\}") > 0.9:
        return False
    if profile.is_named_person:
        return True
    if profile.looks_like_date or profile.is_named_time or profile.column.type == "BOOLEAN":
        return False
    has_fractions = profile.share(FRACTION) > 0.2
    if profile.column in first:
        return not (profile.is_named_measure and (has_fractions or profile.column in first[2:]))
    is_time = profile.is_epoch and not profile.is_named_id
    return not (is_time or has_fractions or profile.is_named_measure)


class _Overlaps:
    """How many values each two columns share.

    They are counted on a sample of values, which is the same in every column and any order of rows.
    """

    def __init__(self, table: Table, columns: list[Column]) -> None:
        self.rows = rows = table.scalar("select count(*) from input")
        cells = f"unnest([{', '.join(map(text_sql, columns))}]) as v, unnest(range({len(columns)}))"
        found = table.run(
            "select mask, count(*) as n, bit_or(again) as again from (select bit_or(1 << at_) as "
            "mask, bit_or((n > 1)::bigint << at_) as again from (select v, at_, count(*) as n from "
            f"(select {cells} as at_ from input) where hash(v) % {1 + rows // ROWS_COMPARED} = 0 "
            "and v is not null group by all) group by v) group by mask"
        )
        present, values, again = (column.to_numpy() for column in found.columns)
        has = {column: (present >> bit) % 2 == 1 for bit, column in enumerate(columns)}
        self._shared = {(a, b): int(values[has[a] & has[b]].sum()) for a in has for b in has}
        self._repeating = {c for bit, c in enumerate(columns) if ((again >> bit) % 2).any()}

    def of_pair(self, pair: _Pair) -> int:
        return self._shared[pair[0].column, pair[1].column]

    def both_repeat(self, pair: _Pair) -> bool:
        """Whether some value repeats in each of the two columns, as none does in a row's key."""
        return all(end.column in self._repeating for end in pair)

    def is_convincing(self, pair: _Pair) -> bool:
        """Whether the pair overlaps as a graph's ends do, and ids beside small numbers do not."""
        shared, larger = self.of_pair(pair), max(self.of_pair((end, end)) for end in pair)
        return shared > FEW_IDS and self.both_repeat(pair) and 2 * shared >= larger


def _by_evidence(table: Table, able: list[Profile], first: list[Column]) -> _Pair:
    """Choose the ends among the `able` columns, or ask. The `first` two win a close call."""
    if len(able) < 2:
        raise _ambiguity_error(table, "no two of its columns look like ids", [])
    if len(able) == 2:
        return _pair_by_names(able) or (able[0], able[1])
    overlaps, pairs = _Overlaps(table, [p.column for p in able]), list(combinations(able, 2))
    leading = next((pair for pair in pairs if [end.column for end in pair] == first), None)
    named, shared = _pair_by_names(able), overlaps.of_pair
    if overlaps.rows < MIN_ROWS:
        if len(rest := [p for p in able if not _is_key(p)]) >= 2 and not named:
            return rest[0], rest[1]
        return named or pairs[0]
    if named and _values_confirm_names(table, named, leading, able, overlaps):
        return named
    # A row's own key shares ids with both ends, but never repeats.
    repeating = [pair for pair in pairs if overlaps.both_repeat(pair)]
    best, sound = max(pairs, key=shared), max(repeating, key=shared, default=None)
    if not shared(best):
        if leading and overlaps.both_repeat(leading):
            return leading
        raise _ambiguity_error(table, "no two of its columns share an id", repeating)
    has_key = any(map(_is_key, best))
    if leading and overlaps.is_convincing(leading):
        pairs, best = [pair for pair in repeating if set(pair) & set(leading)], leading
    elif leading and leading == best and sound and _are_ids(leading) and not _are_ids(sound):
        # A table of referrals: each id once, beside the id that brought it.
        return leading
    elif sound and 2 * shared(sound) >= shared(best):
        pairs, best = repeating, sound
    elif has_key and sound and shared(sound) and min(p.distinct for p in sound) > FEW_IDS:
        raise _ambiguity_error(table, "one end may be only a row's number", [sound, best])
    rivals = [pair for pair in pairs if 2 * shared(pair) > shared(best)]
    if leading in rivals and leading:
        _review_third_columns(table, leading, rivals, overlaps)
        return leading
    if len(close := [pair for pair in rivals if shared(pair) >= 0.8 * shared(best)]) > 1:
        raise _ambiguity_error(table, SAME_IDS, close)
    return best


def _are_ids(pair: _Pair) -> bool:
    return all(end.is_named_id for end in pair)


def _values_confirm_names(
    table: Table, named: _Pair, leading: _Pair | None, able: list[Profile], overlaps: _Overlaps
) -> bool:
    """Whether the ids that columns share bear out the pair that was picked by its names."""
    shared = overlaps.of_pair
    others = [shared(pair) for pair in combinations(able, 2) if overlaps.both_repeat(pair)]
    are_people = all(end.is_named_person and end.distinct > FEW_IDS for end in named)
    is_borne_out = are_people or 4 * shared(named) >= max(others, default=0)
    if leading and set(named) == set(leading):
        return is_borne_out or all(end.distinct > FEW_IDS for end in named)
    for other in able[: min(map(able.index, named))]:
        if other.is_named_person and shared((other, named[0])) >= 0.8 * shared(named) > 0:
            raise _ambiguity_error(table, SAME_IDS, [(other, named[0]), named])
    if leading and overlaps.is_convincing(leading):
        is_conventional = (named[0].name, named[1].name) in CONVENTIONS
        is_telling = is_conventional or all(end.is_named_person for end in named)
        return is_telling and shared(named) >= 0.8 * shared(leading)
    return is_borne_out


def _review_third_columns(
    table: Table, leading: _Pair, rivals: list[_Pair], overlaps: _Overlaps
) -> None:
    """Ask or warn if the first two columns are taken as the ends, but another has the same ids."""
    close = [pair for pair in rivals if overlaps.of_pair(pair) >= 0.8 * overlaps.of_pair(leading)]
    alike = [pair for pair in close if pair != leading and set(pair) & set(leading)]
    thirds = list({p.column: p for pair in alike for p in pair if p not in leading}.values())
    if not thirds:
        return
    are_ids = any(third.is_named_id or third.share(r"-?\d+") <= 0.9 for third in thirds)
    if not overlaps.both_repeat(leading) or (table.has_header and are_ids):
        raise _ambiguity_error(table, SAME_IDS, [leading, *alike])
    if table.has_header:
        return
    table.read_warnings.append(
        f"its first two columns were read as an edge's ends, but column "
        f"{preview(third.column.name for third in thirds)} holds the same ids. Set `source` and "
        "`target` to say which are meant."
    )


def _is_key(profile: Profile) -> bool:
    return profile.name in ("id", "row", "index", "row_id", "edge_id") or profile.is_row_number


def _pair_by_names(able: list[Profile]) -> _Pair | None:
    """Find the one pair that names suggest: opposites such as from_id and to_id, or two people."""
    opposed = [(a, b) for a in able for b in able if a is not b and are_opposites(a.name, b.name)]
    for pairs in (opposed, [pair for pair in opposed if all(end.is_named_id for end in pair)]):
        if len(pairs) == 1:
            return pairs[0]
    people = [profile for profile in able if profile.is_named_person]
    return (people[0], people[1]) if len(people) == 2 else None


def are_opposites(first: str, second: str) -> bool:
    """Whether two names are a source's and a target's. Bare column numbers are neither."""
    a, b = (re.findall(r"[a-z]+|\d+", snake_case(name)) for name in (first, second))
    if len(a) != len(b) or first.isdecimal():
        return False
    differing = [(ours, theirs) for ours, theirs in zip(a, b, strict=True) if ours != theirs]
    are_ids = all(BESIDE_OPPOSITES.fullmatch(word) for word in set(a) & set(b))
    return are_ids and len(differing) == 1 and differing[0] in OPPOSITES


def _ambiguity_error(table: Table, problem: str, pairs: list[_Pair]) -> InputError:
    cure = (
        f"Set `source` and `target` to two of {preview((c.name for c in table.data_columns), 10)}"
    )
    if pairs:
        a, b = (end.column.name for end in pairs[0])
        cure += f", as in `source: {a}` and `target: {b}`"
    lists = f" {ADJLIST_ADVICE}" if table.delimiter and problem == SAME_IDS else ""
    if lists and table.has_header:
        lists = f"{lists.removesuffix('.')} and `header: true`."
    return InputError(f"{table.name}: an edge's ends are in doubt, as {problem}. {cure}.{lists}")


def _matrix_to_edges(table: Table) -> Table | None:
    """Read an adjacency matrix: a table of numbers that is square or has ids on both sides."""
    width = len(table.names)
    if width < 4 or table.column_errors:
        return None
    most = width + 1 if width < MIN_MATRIX_SIZE else 3 * width
    rows = table.scalar(f"select count(*) from (from input limit {most + 1})")
    if not width / 3 <= rows <= most:
        return None
    # pandas writes its index to Parquet as the last column.
    columns = sorted(table.columns, key=lambda column: column.name != "__index_level_0__")
    cells = table.run(f"select {', '.join(map(text_sql, columns))} from input")
    grid = np.column_stack([column.fill_null("").to_numpy() for column in cells.columns])
    if table.has_header:
        grid = np.vstack([[column.name for column in columns], grid])
    if not (matrix := _labelled_matrix(grid) or _bare_matrix(grid)):
        if (body := _matrix_values(grid[1:, 1:])) is not None and _is_sparse(body):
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
    found = open_arrow(table.name, edges, Request(table.source, table.scratch))
    origin = "units numbered from 0" if len(values) == len(grid) else "ids from its header"
    notes = [*table.notes, f"an adjacency matrix, {origin}"]
    return replace(found, units=text_array([*down, *across]), notes=notes)


def _labelled_matrix(grid: Array) -> _Matrix | None:
    """Read a matrix whose first row and first column hold ids."""
    down, across = list(grid[1:, 0]), list(grid[0, 1:])
    if all(re.fullmatch(r"[XV]\d+", name) for name in across) and down[0].isdecimal():
        # R lets no column's name start with a digit.
        across = [name[1:] for name in across]
    if not (_are_distinct(down) and _are_distinct(across)):
        return None
    if (values := _matrix_values(grid[1:, 1:])) is None:
        return None
    overlap = len({*down} & {*across}) / min(len(down), len(across))
    fits = {*down} == {*across} or (overlap >= 0.5 and _is_sparse(values))
    return (down, across, values) if fits else None


def _bare_matrix(grid: Array) -> _Matrix | None:
    """Read a square matrix without ids on both sides, if it is symmetric or has a zero diagonal."""
    width = grid.shape[1]
    ids = list(grid[0]) if len(grid) > width else [str(at) for at in range(width)]
    if len(grid) - width not in (0, 1) or width < MIN_MATRIX_SIZE or not _are_distinct(ids):
        return None
    if (values := _matrix_values(grid[-width:])) is None:
        return None
    fits = np.array_equal(values, values.T) or not values.diagonal().any()
    return (ids, ids, values) if fits else None


def _matrix_values(cells: Array) -> Floats | None:
    text = pa.array(cells.ravel(), pa.large_string())
    for form, number in (("|(?i:false)", "0"), ("(?i:true)", "1")):
        text = pc.if_else(full_match(text, form), pa.scalar(number, text.type), text)
    try:
        values: Floats = text.cast(pa.float64()).to_numpy().reshape(cells.shape)
    except pa.ArrowInvalid:
        return None
    return values if (values >= 0).all() else None


def _is_sparse(values: Floats) -> bool:
    return min(values.shape) >= 2 * MIN_MATRIX_SIZE and bool((values == 0).mean() > 0.6)


def _are_distinct(ids: list[str]) -> bool:
    return len({*ids} - {""}) == len(ids)


def _find_list_columns(table: Table) -> list[Column] | None:
    """Among many columns, find a unit's and the one that lists its neighbours, as `friends` may."""
    columns = [column for column in table.data_columns if not column.error]
    lists = [column for column in columns if PLURAL.fullmatch(snake_case(column.name))]
    people = [column for column in columns if PERSON_NAME.fullmatch(snake_case(column.name))]
    people = people or [column for column in columns if snake_case(column.name) == "id"]
    if len(columns) > 2 and len(lists) == len(people) == 1:
        return [*people, *lists] if _holds_lists(table, *people, *lists) else None
    return None


def _lists_to_edges(table: Table, unit: Column, lists: Column) -> Table | None:
    """Make a row for each listed id, if the column `lists` holds the neighbours of `unit`."""
    if not _holds_lists(table, unit, lists):
        return None
    items = f"{lists.sql}::varchar[]"
    if lists.type == "VARCHAR":
        inside = f"trim({lists.sql}, {literal(AROUND_ITEMS)})"
        has_spaced_ids = pc.any(pc.match_substring(_first_values(table, unit), " ")).as_py()
        between = "\\s*[,;|]\\s*" if has_spaced_ids else BETWEEN_ITEMS
        items = f"regexp_split_to_array({inside}, '{between}')"
    values = [f"c{at}" for at in range(len(table.names))]
    # A unit with no neighbours keeps its row, and so stays a unit.
    item = f"unnest(case when len({items}) > 0 then {items} else [null::varchar] end)"
    values[lists.index] = f"""trim({item}, '''" ')"""
    types = [("VARCHAR" if at == lists.index else kind) for at, kind in enumerate(table.types)]
    found = table.select(values, table.names, types)
    found.parts = [replace(part, place="item {:,}".format) for part in found.parts]
    found.notes.append(f"a row for each id listed in {lists.name!r}")
    return found


def _first_values(table: Table, column: Column) -> pa.Array:
    rows = table.head(LIST_ROWS).run_cached(f"select {text_sql(column)} as cell from input")
    return text_array(row["cell"] for row in rows).drop_null()


def _holds_lists(table: Table, unit: Column, lists: Column) -> bool:
    """Whether a column holds lists of ids.

    `Lee, Ann` is one id if the units' column has such ids too, and two if it has Lee and Ann.
    """
    if lists.type != "VARCHAR":
        return bool(re.fullmatch(r"\w+\[\d*\]", lists.type))
    if table.source.ids == "text":
        return False
    cells = _first_values(table, lists)
    bracketed = full_match(cells, r"\[.*\]")
    several = cells.filter(pc.or_(bracketed, pc.match_substring_regex(cells, BETWEEN_ITEMS)))
    # R's c(1, 2) may as well be written 1:2, and is refused later.
    if len(several) < max(1, 0.1 * len(cells)) or pc.any(full_match(cells, r"c\(.*")).as_py():
        return False
    units = _first_values(table, unit)
    if pc.any(pc.or_(full_match(units, r"[\[(].*"), pc.is_in(units, value_set=several))).as_py():
        return False
    if pc.all(bracketed).as_py() or PLURAL.fullmatch(snake_case(lists.name)):
        return True
    items = pc.split_pattern_regex(several, BETWEEN_ITEMS).flatten()
    known = pc.is_in(pc.utf8_trim(items, AROUND_ITEMS), value_set=units)
    return bool(pc.mean(known).as_py() > 0.6)
