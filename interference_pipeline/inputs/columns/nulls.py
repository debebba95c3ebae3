"""The words that tools write for a missing value, and that may be someone's name too."""

import re

from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Table

BY_DEFAULT = r"\N"
SUSPECTS = (
    *("NULL", "null", "Null", "(null)", "[NULL]", "<null>", "None", "nil", "<nil>", "undefined"),
    *("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", r"\\N"),
)
"""As tools spell them. Nan and Nat are people."""


def without_markers(table: Table) -> Table:
    """With NULL for \\N and the source's own markers. `nulls: []` keeps every word as it is."""
    given = table.source.nulls
    if given == []:
        return table
    markers = [BY_DEFAULT, *(given or ())]
    values = [_or_null(f"c{at}", kind, markers) for at, kind in enumerate(table.types)]
    return table.selecting(values, table.names, table.types)


def _or_null(column: str, kind: str, markers: list[str]) -> str:
    tests = []
    if kind == "VARCHAR":
        tests = [f"{column} = {literal(marker)}" for marker in markers]
    elif re.fullmatch(r"U?[A-Z]*INT(EGER)?|FLOAT|DOUBLE|DECIMAL\(.*\)", kind):
        # So that -1 finds -1.0, and NaN a float's own.
        numbers = map(literal, filter(_is_number, markers))
        tests = [f"try_cast({column} as double) = {number}::double" for number in numbers]
    return f"case when {' or '.join(tests)} then null else {column} end" if tests else column


def _is_number(marker: str) -> bool:
    try:
        float(marker)
    except ValueError:
        return False
    return marker.isascii()


def is_suspect(text: str, *, in_any_case: bool = False) -> str:
    """SQL for whether the text may stand for no value."""
    fold = "lower({})" if in_any_case else "{}"
    markers = ", ".join(fold.format(literal(marker)) for marker in (BY_DEFAULT, *SUSPECTS))
    return f"coalesce({fold.format(text)} in ({markers}), false)"


def question(marker: str) -> str:
    return f"Set `nulls: ['{marker}']` if it means no value, or `nulls: []` if it is one."
