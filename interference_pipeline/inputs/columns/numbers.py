"""Numbers as people write them. What is not surely a number becomes NULL, and is reported."""

import re
from dataclasses import dataclass

from interference_pipeline.errors import InputError, n_of
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.columns import nulls
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import EXACT_UP_TO, Column, Table
from interference_pipeline.inputs.totals import count_rows, local_totals

SAMPLE_ROWS = 50_000
SPELLED = (
    "case when lower({0}) in ('true', 'yes', 't', 'y') then 1 "
    "when lower({0}) in ('false', 'no', 'f', 'n') then 0 end"
)
CURRENCY = r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|JPY|CHF|CAD|AUD|INR|BRL|CNY"


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"[1-9]\d{{0,2}}([{thousands} '\x{{a0}}\x{{202f}}]\d{{3}})+|\d*"
    return literal(rf"[-−+]?({whole})([{decimal}]\d*)?([eE][-+]?\d+)?")


WITH_POINT, WITH_COMMA = _pattern(".", ","), _pattern(",", ".")


def is_blank(column: Column) -> str:
    c = column.sql
    return f"coalesce({c}, '') = ''" if column.type == "VARCHAR" else f"{c} is null"


@dataclass(frozen=True)
class Number:
    """SQL for one numeric column."""

    column: Column
    value: str
    whole: bool
    """Whether its type allows no fractions."""
    doubtful: str | None = None
    """For a count: the rows whose value may only stand for none."""

    @property
    def blank(self) -> str:
        return is_blank(self.column)

    @property
    def bad(self) -> str:
        """True of NaN and infinities too."""
        if self.doubtful:
            return self.doubtful
        return f"(not coalesce(abs({self.value}::double) < {limits.METRIC_VALUE}, {self.blank}))"

    def complaint(self, table: Table, rows: int, among: str = "true") -> str:
        place, value = table.first(f"{self.bad} and {among}", self.column)
        if self.doubtful:
            return (
                f"{place}: column {self.column.name!r} has {value!r}, which would be counted "
                f"({n_of(rows, 'such row')} in all). {nulls.question(value)}"
            )
        cure = "Correct or remove those rows"
        if not table.source.decimal and re.fullmatch(
            r"[-+]?([\d.]*,[\d,.]+|\W ?[\d,.]+|[\d,.]+ ?[€$£])", value
        ):
            cure += ", or set `decimal: comma` or `decimal: point`"
        elif value in nulls.SUSPECTS:
            cure += f", or if it means no value, set `nulls: ['{value}']`"
        return (
            f"{place}: column {self.column.name!r} has {value!r}, which is not a finite number "
            f"under {limits.METRIC_VALUE:.0e} ({n_of(rows, 'such row')} in all). {cure}."
        )


def number(table: Table, column: Column) -> Number:
    c, kind = column.sql, column.type
    if re.fullmatch(r"BOOLEAN|U?[A-Z]*INT(EGER)?", kind):
        return Number(column, f"{c}::int" if kind == "BOOLEAN" else c, whole=True)
    if re.fullmatch(r'FLOAT|DOUBLE|DECIMAL\(.*\)|"?NULL"?', kind):
        return Number(column, f"{c}::double", whole=False)
    if kind != "VARCHAR":
        raise InputError(
            f"{table.name}: column {column.name!r} holds {kind}, not numbers. Name another."
        )
    marks, has_currency = _signs(table, column)
    bare = _without_currency(table, column) if has_currency else c
    if decimal := table.source.decimal or (marks and _decimal_mark(table, column, bare, marks)):
        parsed = _grouped(bare, decimal)
        table.notes.append(f"decimal {decimal} in {column.name!r}")
    else:
        # Unlike 1,064.04, a value such as 1,500 is not read until the mark is settled.
        either = f"contains({bare}, ',') and regexp_full_match({bare}, {WITH_COMMA})"
        grouped = f"case when not ({either}) then {_grouped(bare, 'point')} end"
        parsed = f"try_cast({bare} as double), {grouped}"
    return Number(column, f"coalesce({parsed}, {SPELLED.format(c)})", whole=False)


def presence(table: Table, column: Column, *, is_unit: bool = False) -> Number:
    """1 where the column has a value, of any kind, and 0 where it is blank."""
    text, doubtful = f"{column.sql}::varchar", None
    if column.type in EXACT_UP_TO:
        text = f"nullif({text}, 'nan')"
    elif column.type == "VARCHAR" and not is_unit and table.source.nulls is None:
        doubtful = nulls.is_suspect(text)
    return Number(column, f"(coalesce({text}, '') <> '')::int", whole=True, doubtful=doubtful)


def _signs(table: Table, column: Column) -> tuple[str, bool]:
    """The marks that may separate thousands in this column, and whether it holds money."""
    c = column.sql
    money = rf"regexp_matches({c}, {literal(CURRENCY)}) and regexp_matches({c}, '\d')"
    tests = {"comma": f"contains({c}, ',')", "money": money}
    # Setting `decimal` has all rows looked at, so that it also cures a late surprise.
    if table.source.decimal:
        found = count_rows(table, tests)
    else:
        any_of = ", ".join(f"bool_or({test}) as {label}" for label, test in tests.items())
        (found,) = table.head(SAMPLE_ROWS).ask(f"select {any_of} from input")
    # Where semicolons separate fields, a point may well separate thousands.
    if table.delimiter == ";" or found["money"]:
        return ",.", bool(found["money"])
    return "," if found["comma"] or table.delimiter not in (",", None) else "", False


def _without_currency(table: Table, column: Column) -> str:
    """An accountant's ($5) is −5. Amounts in two currencies are not added up."""
    c, gap = column.sql, r"[ \x{a0}\x{202f}]*"
    query = (
        f"select regexp_extract({c}, {literal(CURRENCY)}) as currency, count(*) as n from input "
        rf"where currency <> '' and regexp_matches({c}, '\d') group by all"
    )
    found = sorted(local_totals(table, query, ["currency"])["currency"].to_pylist())
    if len(found) > 1:
        place, value = table.first(
            f"regexp_extract({c}, {literal(CURRENCY)}) = '{found[1]}'", column
        )
        raise InputError(
            f"{place}: column {column.name!r} has {value!r}, and amounts in {found[0]} too. "
            "Convert them to one currency."
        )
    bare = f"regexp_replace({c}, {literal(f'{gap}(?:{CURRENCY}){gap}')}, '')"
    return rf"regexp_replace({bare}, '^\((.*)\)$', '-\1')"


def _grouped(text: str, decimal: str) -> str:
    """A number that may have its thousands separated, and a typeset minus."""
    pattern, mark = (WITH_COMMA, ",") if decimal == "comma" else (WITH_POINT, ".")
    digits = f"translate(regexp_replace({text}, '[^-−+0-9eE{mark}]', '', 'g'), ',−', '.-')"
    return f"case when regexp_full_match({text}, {pattern}) then try_cast({digits} as double) end"


def whole_numbers(line: str) -> list[int]:
    """The numbers of a graph format's size line, or none if it holds anything else."""
    cells = line.split()
    sound = all(cell.isdecimal() and len(cell) < 30 for cell in cells)
    return [int(cell) for cell in cells] if sound else []


def _decimal_mark(table: Table, column: Column, c: str, marks: str) -> str | None:
    """None for plain numbers. Otherwise the values that read only one way decide for the rest."""
    marked = " or ".join(f"contains({c}, '{mark}')" for mark in marks)
    point, comma = (f"regexp_full_match({c}, {pattern})" for pattern in (WITH_POINT, WITH_COMMA))
    tests = {
        "point": f"{point} and not {comma}",
        "comma": f"{comma} and not {point}",
        "either": f"{point} and {comma} and ({marked})",
    }
    found = count_rows(table, tests, f"contains({c}, ',') or contains({c}, '.')")
    if found["comma"] or (found["either"] and found["point"]):
        return "comma" if found["comma"] > found["point"] else "point"
    if found["either"]:
        place, value = table.first(tests["either"], column)
        raise InputError(
            f"{place}: the mark in {value!r} could separate decimals or thousands, and no other "
            f"value of {column.name!r} settles it. Set `decimal: comma` or `decimal: point`."
        )
    return None
