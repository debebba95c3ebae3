"""The day that a row belongs to. What is not surely a date becomes NULL, and is reported."""

import re

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.columns.numbers import SAMPLE_ROWS
from interference_pipeline.inputs.sql import literal
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.spec import ActivitySource

YEAR_FIRST = r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
SHORT_YEAR = r"^(\d\d?)[-/.](\d\d?)[-/.](\d\d)\b"
ZONE = r":\d\d(\.\d+)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)$"
WORDED = ["%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p"] + [
    form.format(month) for month in ("%b", "%B") for form in ("%d {} %Y", "%d-{}-%Y", "{} %d, %Y")
]


def day_sql(table: Table, column: Column, source: ActivitySource) -> str:
    c, kind = column.sql, column.type
    if kind == "DATE":
        return c
    if kind == "TIMESTAMP WITH TIME ZONE":
        return _instant_day(c, source)
    if kind.startswith("TIMESTAMP"):
        return _clock_day(table, column, f"{c}::timestamp", source)
    if re.fullmatch(r"U?[A-Z]*INT(EGER)?|DOUBLE|DECIMAL\(.*\)", kind):
        return _numeric_day(f"try_cast(floor({c}) as bigint)" if "INT" not in kind else c, source)
    if kind != "VARCHAR":
        raise InputError(
            f"{table.name}: column {column.name!r} holds {kind}, not dates. Name another."
        )
    iso = f"regexp_replace({c}, {literal(YEAR_FIRST)}, '\\1-\\2-\\3')"
    if order := source.date_order or _date_order(table, column):
        month_day = r"\2-\1" if order == "day_first" else r"\1-\2"
        iso = f"regexp_replace({iso}, {literal(YEAR_LAST)}, '\\3-{month_day}')"
        if source.date_order:
            iso = f"regexp_replace({iso}, {literal(SHORT_YEAR)}, '20\\3-{month_day}')"
        table.notes.append(f"dates {order.replace('_', ' ')}")
    zoned = f"regexp_matches({c}, {literal(ZONE)})"
    numeric = rf"regexp_full_match({c}, '\d+(\.\d*)?')"
    # DuckDB would read 02-03-26 as the year 2, and drop the name of a zone.
    plain = rf"regexp_full_match({iso}, '\d{{4}}-\d\d?-\d\d?([ T][\d:.]+)?')"
    clock = (
        f"case when {plain} then try_cast({iso} as timestamp) else try_strptime({iso}, {WORDED}) "
        "end"
    )
    return (
        f"case when {c} like '____-__-__' then try_cast({c} as date) "
        f"when {numeric} then {_numeric_day(f'try_cast(floor({c}::double) as bigint)', source)} "
        f"when {zoned} then {_instant_day(_zoned_instant(iso), source)} "
        f"else {_clock_day(table, column, clock, source)} end"
    )


def _zoned_instant(iso: str) -> str:
    """DuckDB wants seconds before an offset, and no space."""
    tight = rf"regexp_replace({iso}, ' ([-+][\d:]+)$', '\1')"
    full = rf"regexp_replace({tight}, '([ T]\d\d?:\d\d)([-+Z ])', '\1:00\2')"
    return rf"case when regexp_matches({iso}, '^\d{{4}}-') then try_cast({full} as timestamptz) end"


def _instant_day(instant: str, source: ActivitySource) -> str:
    if source.timezone == "UTC":
        # Far quicker than asking the time zone library.
        return f"make_timestamp(epoch_us({instant}))::date"
    return f"timezone({literal(source.timezone)}, {instant})::date"


def _clock_day(table: Table, column: Column, clock: str, source: ActivitySource) -> str:
    """A timestamp with no zone. If all are at midnight, they are dates and no zone moves them."""
    if source.timezone != "UTC" and source.naive_timestamps is None:
        timed = f"({clock})::time <> time '00:00'"
        if table.run(f"select 1 from input where {timed} limit 1").num_rows:
            place, value = table.first(timed, column)
            raise InputError(
                f"{place}: {value!r} names no time zone. Set `naive_timestamps: utc` to convert it "
                f"to {source.timezone}, or `naive_timestamps: local` if it is in that zone already."
            )
    if source.naive_timestamps == "utc":
        return _instant_day(f"({clock})::timestamptz", source)
    return f"({clock})::date"


def _numeric_day(value: str, source: ActivitySource) -> str:
    """20260302, or seconds, milliseconds or microseconds since 1970 for the years 1973 to 2286."""
    scale = f"case when {value} < 1e10 then 1e0 when {value} < 1e13 then 1e3 else 1e6 end"
    seconds = f"{value} / {scale}"
    return (
        f"case when {value} between 19000101 and 29991231 then try_strptime({value}::varchar, "
        f"'%Y%m%d')::date when {seconds} between 1e8 and 1e10 then "
        f"{_instant_day(f'to_timestamp(floor({seconds}))', source)} end"
    )


def _date_order(table: Table, column: Column) -> str | None:
    """None if no date has its year last. Otherwise a number over 12 shows which is the day."""
    c, pattern = column.sql, literal(YEAR_LAST)
    matches = f"regexp_matches({c}, {pattern})"
    if not table.run(
        f"select 1 from (from input limit {SAMPLE_ROWS}) where {matches} limit 1"
    ).num_rows:
        return None
    first, second = (f"try_cast(regexp_extract({c}, {pattern}, {at}) as int) > 12" for at in (1, 2))
    found = table.run(
        f"select bool_or({first}) as day_first, bool_or({second}) as month_first "
        f"from (select distinct {c} from input)"
    ).to_pylist()[0]
    if found["day_first"] != found["month_first"]:
        return "day_first" if found["day_first"] else "month_first"
    if found["day_first"]:
        place, value = table.first(first, column)
        other_place, other = table.first(second, column)
        raise InputError(
            f"{place}: {value!r} has the day first, but {other!r} ({other_place}) has the month "
            "first. Write the dates one way, best as 2026-03-02."
        )
    place, value = table.first(matches, column)
    raise InputError(
        f"{place}: {value!r} could have the day or the month first, and no other date settles it. "
        "Set `date_order: day_first` or `date_order: month_first`."
    )
