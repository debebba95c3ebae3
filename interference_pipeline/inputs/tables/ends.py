"""Which two columns are an edge's ends, from their names and from the ids that they share."""

import re
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from interference_pipeline.errors import InputError, preview
from interference_pipeline.inputs.columns.profile import PERSON, Profile, as_text, profiles, words
from interference_pipeline.inputs.formats.layout import IF_ADJACENCY_LISTS
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.spec import GraphSource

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
FEWEST_ROWS = 20
"""With fewer, what columns share is chance."""
SAME_IDS = "more than two of its columns hold the same ids"
FEW_IDS, MOST_CANDIDATES, ROWS_COMPARED = 10, 30, 200_000

Pair = tuple[Profile, Profile]


def edge_columns(table: Table, source: GraphSource) -> list[Column]:
    """Those that the settings name, or else the pair that the evidence leaves no doubt of."""
    columns = table.data_columns
    if len(columns) < 2:
        raise InputError(
            f"{table.name}: it has one column, and an edge needs two. If the fields are separated "
            "in an unusual way, set `delimiter`."
        )
    if source.source and source.via:
        ends = [table.column(source.source, "source"), table.column(source.via, "via")]
        if ends[0] == ends[1]:
            raise InputError(f"{table.name}: set `source` and `via` to two different columns.")
        return ends
    if source.source and source.target:
        ends = [table.column(source.source, "source"), table.column(source.target, "target")]
        if ends[0] != ends[1]:
            return ends
    if source.source or source.target:
        raise InputError(
            f"{table.name}: set `source` and `target` to two different columns, or set neither."
        )
    usual = _by_convention(table)
    taken = [table.find(name) for name in (source.weight, source.date) if name]
    others = [column for column in columns if column not in taken]
    if len(others) <= 2 or (usual and any(column.fault for column in usual)):
        return usual or (others if len(others) == 2 else columns[:2])
    found = profiles(table)
    # After a row's number, the next two columns are where the ends are expected.
    first = columns[:3] if found and found[0].is_row_number else columns[:2]
    able = [p for p in found if p.column not in taken and _could_be_end(p, first)]
    if usual == columns[:2] and set(usual) <= {profile.column for profile in able}:
        return usual
    if any(column.fault for column in columns[:2]) and not _named(able):
        return columns[:2]
    return [profile.column for profile in _by_evidence(table, able[:MOST_CANDIDATES], others[:2])]


def _by_convention(table: Table) -> list[Column]:
    for names in CONVENTIONS:
        if len(ends := [found for name in names if (found := table.find(name))]) == 2:
            return ends
    return []


def _could_be_end(profile: Profile, first: list[Column]) -> bool:
    if profile.share(r"\{.*:.*\}") > 0.9:
        return False
    if profile.is_person:
        return True
    if profile.is_dated or profile.is_named_time or profile.column.type == "BOOLEAN":
        return False
    if profile.column in first:
        is_third = first.index(profile.column) == 2
        return not (profile.is_named_measure and (profile.has_fractions or is_third))
    is_time = profile.is_epoch and not profile.is_named_id
    return not (is_time or profile.has_fractions or profile.is_named_measure)


@dataclass(frozen=True)
class _Overlaps:
    """Counted on a sample of values, which is the same in every column and any order of rows."""

    rows: int
    shared: dict[tuple[int, int], int]
    """By two columns' places: their distinct values in common. With itself, a column has all."""
    unique: set[int]
    """The columns in which no value repeats."""

    @classmethod
    def of(cls, table: Table, columns: list[Column]) -> "_Overlaps":
        rows = table.run("select count(*) as n from input")["n"][0].as_py()
        cells = f"unnest([{', '.join(map(as_text, columns))}]) as v, unnest(range({len(columns)}))"
        found = table.run(
            "select held, count(*) as n, bit_or(again) as again from (select bit_or(1 << at_) as "
            "held, bit_or((n > 1)::bigint << at_) as again from (select v, at_, count(*) as n from "
            f"(select {cells} as at_ from input) where hash(v) % {1 + rows // ROWS_COMPARED} = 0 "
            "and v is not null group by all) group by v) group by held"
        )
        held, values, again = (column.to_numpy() for column in found.columns)
        has = {column.at: (held >> bit) % 2 == 1 for bit, column in enumerate(columns)}
        repeats = int(np.bitwise_or.reduce(again, initial=0))
        return cls(
            rows,
            {(a, b): int(values[has[a] & has[b]].sum()) for a in has for b in has},
            {column.at for bit, column in enumerate(columns) if not (repeats >> bit) % 2},
        )

    def of_pair(self, pair: Pair) -> int:
        return self.shared[pair[0].column.at, pair[1].column.at]

    def likeness(self, pair: Pair) -> float:
        """The share of the larger column's values that the other has too."""
        return self.of_pair(pair) / max(1, *(self.of_pair((end, end)) for end in pair))

    def both_repeat(self, pair: Pair) -> bool:
        return not any(end.column.at in self.unique for end in pair)


def _by_evidence(table: Table, able: list[Profile], first: list[Column]) -> Pair:
    if len(able) < 2:
        raise _question(table, "no two of its columns look like ids", [])
    if len(able) == 2:
        return _named(able) or (able[0], able[1])
    overlaps, pairs = _Overlaps.of(table, [p.column for p in able]), list(combinations(able, 2))
    leading = next((pair for pair in pairs if [end.column for end in pair] == first), None)
    named, shared = _named(able), overlaps.of_pair
    if overlaps.rows < FEWEST_ROWS:
        if len(rest := [p for p in able if not _is_key(p)]) >= 2 and not named:
            return rest[0], rest[1]
        return named or pairs[0]
    if named and _names_hold(table, named, leading, able, overlaps):
        return named
    # A row's own key shares ids with both ends, but never repeats.
    repeating = [pair for pair in pairs if overlaps.both_repeat(pair)]
    best, sound = max(pairs, key=shared), max(repeating, key=shared, default=None)
    if not shared(best):
        if leading and overlaps.both_repeat(leading):
            return leading
        raise _question(table, "no two of its columns share an id", repeating)
    if leading and _is_convincing(leading, overlaps):
        pairs, best = [pair for pair in repeating if set(pair) & set(leading)], leading
    elif leading and leading == best and sound and _are_ids(leading) and not _are_ids(sound):
        # A table of referrals: each id once, beside the id that brought it.
        return leading
    elif sound and 2 * shared(sound) >= shared(best):
        pairs, best = repeating, sound
    elif sound and shared(sound) and min(p.distinct for p in sound) > FEW_IDS and _has_key(best):
        raise _question(table, "one end may be only a row's number", [sound, best])
    rivals = [pair for pair in pairs if 2 * shared(pair) > shared(best)]
    if leading in rivals and leading:
        _review_third_columns(table, leading, rivals, overlaps)
        return leading
    if len(close := [pair for pair in rivals if shared(pair) >= 0.8 * shared(best)]) > 1:
        raise _question(table, SAME_IDS, close)
    return best


def _is_convincing(pair: Pair, overlaps: _Overlaps) -> bool:
    """As the two ends of a graph are, and a column of ids beside one of small numbers is not."""
    is_varied = overlaps.of_pair(pair) > FEW_IDS
    return is_varied and overlaps.both_repeat(pair) and overlaps.likeness(pair) >= 0.5


def _are_ids(pair: Pair) -> bool:
    return all(end.is_named_id for end in pair)


def _names_hold(
    table: Table, named: Pair, leading: Pair | None, able: list[Profile], overlaps: _Overlaps
) -> bool:
    """Whether the values bear the names out."""
    shared = overlaps.of_pair
    others = [shared(pair) for pair in combinations(able, 2) if overlaps.both_repeat(pair)]
    are_people = all(end.is_person and end.distinct > FEW_IDS for end in named)
    is_borne_out = are_people or 4 * shared(named) >= max(others, default=0)
    if leading and set(named) == set(leading):
        return is_borne_out or all(end.distinct > FEW_IDS for end in named)
    for other in able[: min(map(able.index, named))]:
        if other.is_person and shared((other, named[0])) >= 0.8 * shared(named) > 0:
            raise _question(table, SAME_IDS, [(other, named[0]), named])
    if leading and _is_convincing(leading, overlaps):
        is_telling = (
            all(p.is_person for p in named) or (named[0].name, named[1].name) in CONVENTIONS
        )
        return is_telling and shared(named) >= 0.8 * shared(leading)
    return is_borne_out


def _review_third_columns(
    table: Table, leading: Pair, rivals: list[Pair], overlaps: _Overlaps
) -> None:
    """The first two columns are the ends by custom, but a further one holds the same ids."""
    alike = [
        pair
        for pair in rivals
        if pair != leading
        and (pair[0] in leading or pair[1] in leading)
        and overlaps.of_pair(pair) >= 0.8 * overlaps.of_pair(leading)
    ]
    thirds = list({p.column: p for pair in alike for p in pair if p not in leading}.values())
    if not thirds:
        return
    are_ids = any(third.is_named_id or not third.is_whole for third in thirds)
    if not overlaps.both_repeat(leading) or (table.has_header and are_ids):
        raise _question(table, SAME_IDS, [leading, *alike])
    if table.has_header:
        return
    table.doubts.append(
        f"its first two columns were read as an edge's ends, but column "
        f"{preview(third.column.name for third in thirds)} holds the same ids. Set `source` and "
        "`target` to say which are meant."
    )


def _is_key(profile: Profile) -> bool:
    return profile.name in ("id", "row", "index", "row_id", "edge_id") or profile.is_row_number


def _has_key(pair: Pair) -> bool:
    return any(map(_is_key, pair))


def _named(able: list[Profile]) -> Pair | None:
    """The one pair whose names say so: opposites such as from_id and to_id, or the only people."""
    opposed = [(a, b) for a in able for b in able if a is not b and are_opposites(a.name, b.name)]
    for pairs in (opposed, [pair for pair in opposed if all(end.is_named_id for end in pair)]):
        if len(pairs) == 1:
            return pairs[0]
    people = [profile for profile in able if profile.is_person]
    return (people[0], people[1]) if len(people) == 2 else None


def are_opposites(first: str, second: str) -> bool:
    """The names of a source and of a target. Columns that have only their numbers are neither."""
    a, b = (re.findall(r"[a-z]+|\d+", words(name)) for name in (first, second))
    if len(a) != len(b) or first.isdecimal():
        return False
    differing = [(ours, theirs) for ours, theirs in zip(a, b, strict=True) if ours != theirs]
    are_ids = all(BESIDE_OPPOSITES.fullmatch(word) for word in set(a) & set(b))
    return are_ids and len(differing) == 1 and differing[0] in OPPOSITES


def _question(table: Table, problem: str, pairs: list[Pair]) -> InputError:
    cure = (
        f"Set `source` and `target` to two of {preview((c.name for c in table.data_columns), 10)}"
    )
    if pairs:
        a, b = (end.column.name for end in pairs[0])
        cure += f", as in `source: {a}` and `target: {b}`"
    lists = f" {IF_ADJACENCY_LISTS}" if table.delimiter and problem == SAME_IDS else ""
    if lists and table.has_header:
        lists = f"{lists.removesuffix('.')} and `header: true`."
    return InputError(f"{table.name}: an edge's ends are in doubt, as {problem}. {cure}.{lists}")
