"""The labels by which a finished experiment's table names its variants and its arms."""

from collections.abc import Sequence
from typing import Any

from interference_pipeline.design.cells import (
    CONTROL,
    OUTSIDE,
    TREATMENT,
    VARIANTS,
)
from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.type.ids import id_sql
from interference_pipeline.spec import MAX_VARIANTS, in_variant_order

USUAL_VARIANTS = {
    "treatment": TREATMENT,
    "control": CONTROL,
    "treated": TREATMENT,
    "1": TREATMENT,
    "0": CONTROL,
}
"""The variants' labels that are understood without `treatment` and `control`."""
FEWEST_ROWS = 4
"""Among several variants, a label with fewer rows is taken for a typing error."""


def code_sql(table: Table, column: Column, codes: dict[str, int]) -> str:
    """SQL that maps a column's labels to their codes, and any other label to NULL."""
    text = _label_sql(table, column)
    cases = {label: f"when {literal(label)} then {code}" for label, code in codes.items()}
    by_pattern = f"case {_normalized_label(text)} {' '.join(cases.values())} end"
    # Most labels are already normalized, and are spared the regular expression.
    quick_cases = " ".join(case for label, case in cases.items() if label.isalnum())
    return f"case {text} {quick_cases} else {by_pattern} end" if quick_cases else by_pattern


def read_variants(
    table: Table, column: Column, among: str, treatment: str | None, control: str | None
) -> tuple[str, Sequence[str], list[str]]:
    """Return SQL for each row's variant, the variants' names, and warnings.

    The SQL gives the variant's code, OUTSIDE for a variant that is not compared, and NULL for a
    faulty row. `among` picks the rows that need a variant.
    """
    usual = code_sql(table, column, USUAL_VARIANTS)
    is_treated = f"select count(*) from input where {usual} = {TREATMENT} and {among}"
    if treatment is None and control is None and table.scalar(is_treated):
        return usual, VARIANTS, []
    label = _normalized_label(_label_sql(table, column))
    choices = ["null" if n is None else _normalized_label(literal(n)) for n in (treatment, control)]
    rows = table.run(
        f"select {label} as plain, min({_label_sql(table, column)}) as raw, count(*) as n, "
        f"plain = {choices[0]} as treatment, plain = {choices[1]} as control from input "
        f"where {among} and plain <> '' group by plain order by n desc, plain"
    ).to_pylist()
    if treatment is None and (names := _several_variants(rows, control)):
        if (rare := rows[-1])["n"] < FEWEST_ROWS:
            place, value = table.first_match(f"{label} = {literal(rare['plain'])}", column)
            raise InputError(
                f"{place}: column {column.name!r} has {value!r}, which is on too few rows to be a "
                f"variant ({rare['n']} in all). Correct those rows."
            )
        by_label = {row["plain"]: names.index(row["name"]) for row in rows}
        return code_sql(table, column, by_label), names, []
    if treatment is None and control is None:
        return usual, VARIANTS, []
    codes: dict[str, int] = {}
    labels = preview((row["raw"] for row in rows), 10)
    for role, name in (("treatment", treatment), ("control", control)):
        codes |= {row["plain"]: USUAL_VARIANTS[role] for row in rows if row[role]}
        if name is not None and not any(row[role] for row in rows):
            raise InputError(
                f"{table.name}: column {column.name!r} has no variant {name!r}. Give `{role}` one "
                f"of {labels}."
            )
    if any(row["treatment"] and row["control"] for row in rows):
        raise InputError(f"`treatment` and `control` are both {control!r}. Give two of {labels}.")
    others = [row for row in rows if row["plain"] not in codes]
    if len(codes) == 1:
        role = "control" if control is None else "treatment"
        candidates = others if len(others) == 1 else [row for row in others if row["plain"] == role]
        if len(candidates) != 1:
            raise InputError(
                f"{table.name}: column {column.name!r} has the variants {labels}. Say which is "
                f"the {role} too, with --{role} (`{role}=` in Python)."
            )
        codes[candidates[0]["plain"]] = USUAL_VARIANTS[role]
        others.remove(candidates[0])
    sql = f"coalesce({code_sql(table, column, codes)}, case when {label} <> '' then {OUTSIDE} end)"
    left_out = (
        f"Left out {n_of(sum(row['n'] for row in others), 'unit')} with another variant "
        f"({preview(row['raw'] for row in others)}). As neighbours they count as untreated, so "
        "if that variant spills over too, the launch effect is off by some of its spillover."
    )
    return sql, VARIANTS, [left_out] if others else []


def _several_variants(labels: list[dict[str, Any]], control: str | None) -> Sequence[str]:
    """The variants' names, if the labels are a control and several others; and otherwise none.

    Each label's row gets its `name`. Beside a label `treatment`, the others may be typing errors.
    """
    for row in labels:
        is_control = row["plain"] == "control" if control is None else row["control"]
        row["name"] = "control" if is_control else row["raw"].strip()
    names = [row["name"] for row in labels]
    has_treatment = any(row["plain"] in ("treatment", "treated") for row in labels)
    if has_treatment or names.count("control") != 1 or not 2 < len(names) <= MAX_VARIANTS:
        return ()
    return in_variant_order(names)


def _normalized_label(text: str) -> str:
    """SQL that spells a label one way, so that 1, 1.0, True and t are the same."""
    label = rf"regexp_replace(lower(trim({text})), '\.0$', '')"
    booleans = f"when {label} in ('true', 't') then '1' when {label} in ('false', 'f') then '0'"
    return f"case {booleans} else {label} end"


def _label_sql(table: Table, column: Column) -> str:
    """SQL for a column of labels as text, and NULL where it is blank."""
    if column.type in ("FLOAT", "DOUBLE"):
        return f"nullif({column.sql}::varchar, 'nan')"
    return id_sql(table, column)
