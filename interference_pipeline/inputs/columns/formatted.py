"""Whole-number ids as tools print numbers: 100000.0, 1e+05, 1e5, 100,000 or ="100000"."""

import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.inputs.sql import cursor, literal

PLAIN = r"-?(0|[1-9]\d*)"
FLOAT_FORM = r"-?\d+\.0+"
SCIENTIFIC = r"-?\d(\.\d+)?[eE]\+?\d\d?"
WRAPPED = r"""="\d+"|'\d+|b'\d+'|np\.int\d\d\(\d+\)"""
GROUPED = {
    ".": r"[1-9]\d{0,2}([, '\x{a0}\x{202f}]\d{3})+(\.0+)?",
    ",": r"[1-9]\d{0,2}([. '\x{a0}\x{202f}]\d{3})+(,0+)?|\d+,0+",
}
"""By the mark that starts decimals."""
ANY_NUMBER = "|".join([PLAIN, FLOAT_FORM, SCIENTIFIC, WRAPPED, *GROUPED.values()])


def digits_sql(text: str, decimal: str) -> str:
    """The bare digits of an id that is exactly a whole number. Any other is left as it is."""

    def is_(form: str) -> str:
        return f"regexp_full_match({text}, {literal(form)})"

    whole = f"regexp_replace({text}, '[{decimal}]0+$', '')"
    return (
        f"case when {is_(GROUPED[decimal])} then regexp_replace({whole}, '\\D', '', 'g') "
        f"when {is_(FLOAT_FORM)} then regexp_replace({text}, '\\.0+$', '') "
        f"when {is_(WRAPPED)} then regexp_extract({text}, '(\\d+)\\D?$', 1) "
        f"when {is_(SCIENTIFIC)} and {_is_exact(text)} then {text}::double::bigint::varchar "
        f"else {text} end"
    )


def _is_exact(text: str) -> str:
    """A spreadsheet's 1.23457E+11 has lost digits. Three kinds of scientific notation have not.

    R writes 1e+05 where that is the shorter way; Java and readr write all digits, and no plus sign;
    and NumPy writes more digits than there are.
    """
    value = f"try_cast({text} as double)"
    places = f"length(try_cast(abs({value}) as bigint)::varchar)"
    by_r = (
        rf"regexp_full_match({text}, '\d(\.\d{{0,3}}[1-9])?e\+\d\d') and length({text}) < {places}"
    )
    in_full = rf"length(regexp_extract({text}, '\.(\d+)', 1)) + 1 >= {places}"
    return (
        f"{value} = trunc({value}) and abs({value}) < 1e15 and "
        f"({by_r} or not contains({text}, '+') or {in_full})"
    )


def in_digits(ids: pa.Array, decimal: str) -> pa.Array:
    odd = pc.invert(matches(ids, PLAIN))
    if not pc.any(odd).as_py():
        return ids
    with cursor() as connection:
        connection.register("ids", pa.table({"id": ids.filter(odd)}))
        found = connection.sql(f"select {digits_sql('id', decimal)} from ids").to_arrow_table()
    return pc.replace_with_mask(ids, odd, found[0].cast(ids.type).combine_chunks())


def decimal_mark(ids: pa.Array) -> str | None:
    """None unless all are numbers. Otherwise 1e3 may be hexadecimal, and 1,000 a pair of codes."""
    if not all(pc.all(matches(part, ANY_NUMBER)).as_py() for part in (ids[:100], ids)):
        return None
    dotted = matches(ids, r"\d+(\.\d{3})*\.(\d\d[1-9]|\d[1-9]0|[1-9]00)")
    if not pc.any(dotted).as_py():
        return "."
    # 1.001 is a thousand and one only beside a number too small for a dot, or one with two.
    return "," if pc.any(matches(ids, r"\d{1,3}|.*\..*\..*")).as_py() else None


def matches(ids: pa.Array, form: str) -> pa.Array:
    return pc.match_substring_regex(ids, f"^({form})$")
