"""Numbers as people write them. What is not surely a number becomes NULL, and is reported."""

import re
from dataclasses import dataclass

from interference_pipeline.errors import InputError, count
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table

SAMPLE_ROWS = 50_000
SPELLED = (
    "case when lower({0}) in ('true', 'yes') then 1 when lower({0}) in ('false', 'no') then 0 end"
)


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"[1-9]\d{{0,2}}([{thousands} '\x{{a0}}\x{{202f}}]\d{{3}})+|\d*"
    return literal(rf"[-−+]?({whole})([{decimal}]\d*)?([eE][-+]?\d+)?")


WITH_POINT, WITH_COMMA = _pattern(".", ","), _pattern(",", ".")


@dataclass(frozen=True)
class Number:
    """SQL for one numeric column."""

    column: Column
    value: str
    whole: bool
    """Whether its type allows no fractions."""

    @property
    def blank(self) -> str:
        c = self.column.sql
        return f"coalesce({c}, '') = ''" if self.column.type == "VARCHAR" else f"{c} is null"

    @property
    def bad(self) -> str:
        """True of NaN and infinities too."""
        return f"(not coalesce(abs({self.value}::double) < {limits.METRIC_VALUE}, {self.blank}))"

    def complaint(self, table: Table, rows: int, among: str = "true") -> str:
        place, value = table.first(f"{self.bad} and {among}", self.column)
        cure = "Correct or remove those rows"
        if re.fullmatch(r"[-+]?[\d.]*,[\d,.]+", value):
            cure += ", or set `decimal: comma` or `decimal: point`"
        return (
            f"{place}: column {self.column.name!r} has {value!r}, which is not a finite number "
            f"under {limits.METRIC_VALUE:.0e} ({count(rows, 'such row')} in all). {cure}."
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
    if decimal := table.source.decimal or _decimal_mark(table, column):
        parsed = _grouped(c, decimal)
        table.notes.append(f"decimal {decimal} in {column.name!r}")
    else:
        spaced = f"case when not contains({c}, ',') then {_grouped(c, 'point')} end"
        parsed = f"try_cast({c} as double), {spaced}"
    return Number(column, f"coalesce({parsed}, {SPELLED.format(c)})", whole=False)


def presence(column: Column) -> Number:
    """1 where the column has a value, of any kind, and 0 where it is blank."""
    return Number(column, f"(coalesce({column.sql}::varchar, '') <> '')::int", whole=True)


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


def _decimal_mark(table: Table, column: Column) -> str | None:
    """None for plain numbers. Otherwise the values that read only one way decide for the rest."""
    c = column.sql
    # Where semicolons separate fields, a point may well separate thousands.
    marked = f"contains({c}, ',')"
    if table.delimiter == ";":
        marked += f" or contains({c}, '.')"
    sample = f"select count(*) filter ({marked}) as n from (from input limit {SAMPLE_ROWS})"
    if table.delimiter in (",", None) and not table.run(sample)["n"][0].as_py():
        return None
    point, comma = (f"regexp_full_match({c}, {pattern})" for pattern in (WITH_POINT, WITH_COMMA))
    found = table.run(
        f"select count(*) filter ({point} and not {comma}) as point, "
        f"count(*) filter ({comma} and not {point}) as comma, "
        f"count(*) filter ({point} and {comma} and ({marked})) as either "
        f"from input where contains({c}, ',') or contains({c}, '.')"
    ).to_pylist()[0]
    if found["comma"] or (found["either"] and found["point"]):
        return "comma" if found["comma"] > found["point"] else "point"
    if found["either"]:
        place, value = table.first(f"{point} and {comma} and ({marked})", column)
        raise InputError(
            f"{place}: the mark in {value!r} could separate decimals or thousands, and no other "
            f"value of {column.name!r} settles it. Set `decimal: comma` or `decimal: point`."
        )
    return None
