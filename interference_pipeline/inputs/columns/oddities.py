"""Ids that are probably not units, or not the units that they seem."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Ints
from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inputs.columns import nulls
from interference_pipeline.inputs.columns.formatted import matches
from interference_pipeline.inputs.columns.ids import are_digits, is_ascii, place_of
from interference_pipeline.inputs.table import Column, Table

DEBRIS = {
    "a dict": (
        r"""\{\}|.*\{\s*['"].*['"]\s*:.*|.*['"]:\s*[^:]*\}""",
        "Name the columns that hold ids, as in `properties.user_id` for a nested key; or for "
        "NetworkX's edge list, set `format: networkx`",
    ),
    "a list, or a piece of one": (
        r"""c\(.*\)|\[(\s*|.*,.*|\d+|['"].*)\]|[\[(]['"]?\w+['"]?,?|['"]?\w+['"]?[\])],?""",
        "Give each id a field of its own, with no brackets",
    ),
    "a ruler": (r"[-=+|:─━┼_ ]{3,}", "Remove those lines"),
}
MOSTLY, HUB_ROWS = 0.1, 4
TOTAL = r"(?i)(grand |sub ?)?totals?:?"
PLACEHOLDERS = (
    *("-1", "-", ".", "?", "none", "unknown", "Unknown", "UNKNOWN", "(not set)", "(blank)"),
    *("[deleted]", "00000000-0000-0000-0000-000000000000"),
)
"""Values all the same, and so counted in a metric, but nobody's id."""
NEAR_MISSES: dict[str, Callable[[pa.Array], pa.Array]] = {
    "Unicode form, such as é in one character or in two": lambda ids: pc.utf8_normalize(ids, "NFD"),
    "case": pc.utf8_lower,
    "spacing": pc.utf8_trim_whitespace,
    "number of leading zeros": lambda ids: pc.ascii_ltrim(ids, "0"),
}


def review_ids(table: Table, columns: list[Column], ids: pa.Array) -> None:
    """Refuses distinct ids that are largely debris, and notes any other doubts on the table."""
    if table.source.ids == "text" or are_digits(ids):
        return
    suspect = "|".join([*(form for form, _ in DEBRIS.values()), TOTAL])
    odd = ids.filter(matches(ids, suspect))
    for kind, (form, cure) in DEBRIS.items():
        if len(found := odd.filter(matches(odd, form))):
            problem = (
                f"found {n_of(len(found), 'id')} ({preview(found.sort())}) holding {kind}. {cure}. "
                "If the ids are right, set `ids: text`."
            )
            if len(found) >= max(2, MOSTLY * len(ids)):
                raise InputError(f"{place_of(table, columns, found[0].as_py())}: {problem}")
            table.doubts.append(problem)
    if len(totals := odd.filter(matches(odd, TOTAL))):
        table.doubts.append(
            f"{preview(totals.sort())} was read as a unit. If it is a spreadsheet's row of totals, "
            "remove it."
        )
    if not is_ascii(ids):
        forms = pc.value_counts(pc.utf8_normalize(ids, "NFD"))
        if len(twice := forms.field("values").filter(pc.greater(forms.field("counts"), 1))):
            table.doubts.append(
                f"found {n_of(len(twice), 'id')} ({preview(twice.sort())}) in two Unicode forms, "
                "which look alike but count as two units. Normalize them, as to NFC."
            )


def near_misses(strangers: pa.Array, units: pa.Array) -> list[str]:
    """Of ids that the graph lacks, those that it has in a slightly different spelling."""
    if not len(strangers):
        return []
    doubts, units = [], units.cast(strangers.type)
    for difference, plain in NEAR_MISSES.items():
        if "Unicode" in difference and is_ascii(strangers):
            continue
        theirs = plain(strangers)
        shared = (ours := plain(units)).filter(pc.is_in(ours, value_set=theirs))
        if len(near := strangers.filter(pc.is_in(theirs, value_set=shared))):
            doubts.append(
                f"found {n_of(len(near), 'id')} ({preview(near.sort())}) that the graph lacks, but "
                f"has with another {difference}. If they are the same units, spell them alike."
            )
    return doubts


def require_no_marker(
    table: Table, columns: list[Column], labels: pa.Array, rows: Ints, role: str
) -> None:
    """A marker such as NULL gathers many rows as one `role`. Someone called Null does not."""
    if table.source.nulls == [] or are_digits(labels):
        return
    words = pa.array([*nulls.SUSPECTS, *PLACEHOLDERS], labels.type)
    suspect = pc.is_in(labels, value_set=words)
    others = labels.filter(pc.invert(suspect))
    for at in pc.indices_nonzero(suspect).to_numpy():
        marker = labels[at].as_py()
        problem = f"{marker!r} was read as one {role}, on {n_of(int(rows[at]), 'row')}."
        is_hub = rows[at] >= max(HUB_ROWS, 2 * np.median(rows))
        if is_hub and table.source.nulls is None and table.source.ids != "text":
            place = place_of(table, columns, marker)
            raise InputError(f"{place}: {problem} {nulls.question(marker)}")
        if rows[at] >= HUB_ROWS or (len(others) >= 10 and are_digits(others)):
            table.doubts.append(f"{problem} {nulls.question(marker)}")
