"""Which of a table's labels are the treatment and the control."""

from dataclasses import dataclass

from interference_pipeline.design.cells import CONTROL, OUTSIDE, TREATMENT
from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inputs.columns.ids import id_sql
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table

USUAL = {
    "treatment": TREATMENT,
    "control": CONTROL,
    "treated": TREATMENT,
    "1": TREATMENT,
    "0": CONTROL,
}
NAME_THEM = (
    "Correct those rows, or name the two variants to compare, with --treatment and --control "
    "(`treatment=` and `control=` in Python)."
)


@dataclass(frozen=True)
class Variants:
    sql: str
    """TREATMENT or CONTROL; OUTSIDE for a variant that is not compared; NULL for a faulty row."""
    warnings: list[str]


def coded(table: Table, column: Column, codes: dict[str, int]) -> str:
    typed = _typed(table, column)
    cases = {label: f"when {literal(label)} then {code}" for label, code in codes.items()}
    by_pattern = f"case {_plain(typed)} {' '.join(cases.values())} end"
    # Most labels are plain as they stand, and are spared the regular expression.
    usual = " ".join(case for label, case in cases.items() if label.isalnum())
    return f"case {typed} {usual} else {by_pattern} end" if usual else by_pattern


def read_variants(
    table: Table, column: Column, among: str, treatment: str | None, control: str | None
) -> Variants:
    """`among` picks the rows that need a variant."""
    if treatment is None and control is None:
        return Variants(coded(table, column, USUAL), [])
    label = _plain(_typed(table, column))
    given = [_plain(literal(name)) if name is not None else "null" for name in (treatment, control)]
    rows = table.run(
        f"select {label} as plain, min({_typed(table, column)}) as typed, count(*) as n, "
        f"plain = {given[0]} as treatment, plain = {given[1]} as control from input "
        f"where {among} and plain <> '' group by plain order by n desc, plain"
    ).to_pylist()
    codes: dict[str, int] = {}
    labels = preview((row["typed"] for row in rows), 10)
    for role, name in (("treatment", treatment), ("control", control)):
        codes |= {row["plain"]: USUAL[role] for row in rows if row[role]}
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
        likely = others if len(others) == 1 else [row for row in others if row["plain"] == role]
        if len(likely) != 1:
            raise InputError(
                f"{table.name}: column {column.name!r} has the variants {labels}. Say which is "
                f"the {role} too, with --{role} (`{role}=` in Python)."
            )
        codes[likely[0]["plain"]] = USUAL[role]
        others.remove(likely[0])
    sql = f"coalesce({coded(table, column, codes)}, case when {label} <> '' then {OUTSIDE} end)"
    left_out = (
        f"Left out {n_of(sum(row['n'] for row in others), 'unit')} with another variant "
        f"({preview(row['typed'] for row in others)}). As neighbours they count as untreated, so "
        "if that variant spills over too, the launch effect is off by some of its spillover."
    )
    return Variants(sql, [left_out] if others else [])


def _plain(text: str) -> str:
    """So that 1, 1.0, True and t are one label."""
    bare = rf"regexp_replace(lower(trim({text})), '\.0$', '')"
    truth = f"when {bare} in ('true', 't') then '1' when {bare} in ('false', 'f') then '0'"
    return f"case {truth} else {bare} end"


def _typed(table: Table, column: Column) -> str:
    if column.type in ("FLOAT", "DOUBLE"):
        return f"nullif({column.sql}::varchar, 'nan')"
    return id_sql(table, column)
