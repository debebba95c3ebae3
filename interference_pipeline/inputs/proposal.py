"""An activity table's unit, date and metrics, as its names and values suggest them."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.errors import InputError, preview
from interference_pipeline.inputs.calendar import Calendar
from interference_pipeline.inputs.columns.dates import day_sql
from interference_pipeline.inputs.columns.ids import positions
from interference_pipeline.inputs.columns.nulls import is_suspect
from interference_pipeline.inputs.columns.numbers import number
from interference_pipeline.inputs.columns.profile import HEAD_ROWS, Profile, profiles
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.tables.ends import FEWEST_ROWS, are_opposites, edge_columns
from interference_pipeline.inputs.totals import Totals
from interference_pipeline.spec import ActivitySource, DatedSource, GraphSource

OWN_NAME = re.compile(r"(.*\.)?(unit|user|member|account|customer|person|node)_?(id|key)?|uid")
EVENT_TIME = re.compile(
    r"((event|activity)_?)?(date|day|ds|dt|ts|time|timestamp|datetime)|(created|occurred|sent)_?at"
)
PLAIN_DATES = ("date", "day", "timestamp")
HOUSEKEEPING = re.compile(r"(load|ingest|export|updat|modif|sync|etl)")
LABEL = re.compile(r"(.*_)?(zip|zipcode|postcode|phone|code|version|variant|arm|index|lat|lon|lng)")


@dataclass(frozen=True)
class Proposal:
    unit: Column
    date: Column
    metrics: list[Column]
    is_event_log: bool
    warnings: list[str]


def propose(table: Table, source: ActivitySource, units: pa.Array) -> Proposal:
    """`units` are the graph's. Whatever the source names is taken as it is."""
    found, given = profiles(table), source.model_fields_set
    known = {profile.column: _known(profile, units) for profile in found}
    dates = [profile for profile in found if _could_be_date(profile)]
    if "unit" in given:
        unit = table.column(source.unit, "unit")
    else:
        named = [table.column(source.date, "date")] if "date" in given else []
        able = [p for p in found if p.column not in named and (p.is_person or p not in dates)]
        unit = _unit(table, able, known)
    own = next((profile for profile in found if profile.column == unit), None)
    dates = [profile for profile in dates if profile.column != unit]
    date = (
        table.column(source.date, "date") if "date" in given else _date(table, dates, own, source)
    )
    metrics = [
        profile.column
        for profile in found
        if profile.column not in (unit, date)
        and _is_measure(profile, own, known[profile.column])
        and _is_numeric(table, profile.column)
    ]
    warnings = []
    if own and known[unit].share < 0.5:
        warnings.append(
            f"{table.name}: only {known[unit].share:.0%} of its first rows have a {unit.name!r} "
            "that is in the graph. Check `activity.unit`, and that both have the same ids."
        )
    return Proposal(unit, date, metrics, _is_event_log(table, unit, date, source), warnings)


def log_ends(table: Table, source: GraphSource) -> list[Column]:
    """Who acted and on whom, in activity that is to give the graph too."""
    if source.source or source.target:
        return edge_columns(table, source)
    cure = (
        "Give the graph with --graph. Or if this is a log of who did what to whom, name the two, "
        "as in --read graph.source=sender --read graph.target=receiver."
    )
    found = {profile.column: profile for profile in profiles(table)}
    problem = InputError(
        f"{table.name}: it is not plain that two of its columns hold people. {cure}"
    )
    try:
        doer, other = (found[end] for end in edge_columns(table, source))
    except (InputError, KeyError):
        raise problem from None
    is_named = are_opposites(doer.name, other.name) or (doer.is_person and other.is_person)
    shared = _known(other, pc.unique(doer.values)).distinct
    are_alike = shared >= max(FEWEST_ROWS, 0.2 * max(doer.distinct, other.distinct))
    if not (is_named or (are_alike and not other.is_named_measure)):
        raise problem
    return [doer.column, other.column]


@dataclass(frozen=True)
class _Known:
    """A column's values that are ids in the graph."""

    share: float
    distinct: int


def _known(profile: Profile, units: pa.Array) -> _Known:
    at = positions(profile.values, units)
    return _Known(float((at >= 0).sum() / max(1, len(at))), len(np.unique(at[at >= 0])))


def _unit(table: Table, able: list[Profile], known: dict[Column, _Known]) -> Column:
    """A row's number and a small count are in the graph too, if its ids are numbers."""
    able = [p for p in able if p.is_person or not p.is_row_number] or able
    in_graph = [p for p in able if known[p.column].share >= 0.5]
    most = max((known[p.column].distinct for p in in_graph), default=0)
    # A product's ids may well outnumber the people's, but a few accounts' are no people's.
    shares = {p: 10 if p.is_person else 2 for p in in_graph}
    likely = [p for p in in_graph if shares[p] * known[p.column].distinct > most]
    likely = likely or [p for p in able if known[p.column].distinct and p.is_person] or able
    likely = [p for p in likely if not p.is_named_measure] or likely
    ids = [p for p in likely if p.is_named_id]
    people = [p for p in ids if p.is_person]
    ours = [p for p in people if OWN_NAME.fullmatch(p.column.name.lower().replace(" ", "_"))]
    # In a log of who did what to whom, the activity is the doer's.
    doers = [p for p in likely if any(are_opposites(p.name, other.name) for other in likely)]
    for few in (likely, doers, ours, ids, people if people == ids[:1] else []):
        if len(few) == 1:
            return few[0].column
    if likely and not people and len(likely[0].cells) < FEWEST_ROWS:
        return likely[0].column
    names = [p.column.name for p in ids or likely] or table.names
    raise InputError(
        f"{table.name}: the unit could be any of {preview(names, 20)}. Name it, as in --read "
        f"activity.unit={names[0]}."
    )


def _could_be_date(profile: Profile) -> bool:
    is_compact = profile.share(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}") == 1
    is_worded = profile.share(r".*\b[A-Z][a-z]{2,8}\b.*\b(19|20)\d\d\b.*") > 0.9
    # A column called `day` or `time` may as well hold a weekday or a duration.
    is_small = profile.share(r"-?\d{1,7}(\.\d+)?|\D*|\d\d?:\d\d.*") > 0.9
    by_value = profile.is_epoch or is_compact or is_worded
    return profile.is_dated or (
        (profile.is_named_time and not is_small)
        or (by_value and ("date" in profile.name or not profile.is_named_id))
    )


def unused_dates(
    table: Table, taken: list[Column], source: DatedSource, totals: Totals
) -> Calendar | None:
    """The days of the column that seems to say when a row happened, if one is not `taken`."""
    if len(table.data_columns) <= len(taken):
        return None
    dates = [p for p in profiles(table) if p.column not in taken and _could_be_date(p)]
    dates = [p for p in dates if p.distinct > 1 and not HOUSEKEEPING.match(p.name)]
    for profile in sorted(dates, key=lambda profile: not EVENT_TIME.fullmatch(profile.name))[:1]:
        with suppress(InputError):
            # Nothing is made of these dates, so how they were read is not worth a note.
            calendar = Calendar(replace(table, notes=[]), profile.column, source, totals)
            return calendar if calendar.days else None
    return None


def _date(
    table: Table, dates: list[Profile], unit: Profile | None, source: ActivitySource
) -> Column:
    """Not the day of the export, which never changes, nor a signup's, which no unit's does."""
    live = [p for p in dates if p.distinct > 1 and not (unit and _is_fixed_by(p, unit))]
    named = [p for p in dates if EVENT_TIME.fullmatch(p.name.rpartition("properties_")[2])]
    # With a row for each unit, the table is of one day, and its other dates are the units' own.
    if not (named and unit and unit.distinct == len(unit.values)):
        dates = live or [p for p in dates if p.distinct == 1] or dates
    dates = [p for p in dates if not HOUSEKEEPING.match(p.name)] or dates
    dates = [p for p in dates if p in named] or [p for p in named if p.name in PLAIN_DATES] + dates
    dates.sort(key=lambda profile: profile.name not in PLAIN_DATES)
    dates = [p for p in dates if p.is_named_time or p.is_dated] or dates
    dates = [p for p in dates if p.cells.null_count == 0] or dates
    if len(dates) == 1 or (dates and _agree(table, [p.column for p in dates], source)):
        return dates[0].column
    problem = f"none of {preview(table.names, 20)} looks like a date"
    if dates:
        problem = f"the date could be any of {preview(p.column.name for p in dates)}"
    name = dates[0].column.name if dates else "COLUMN"
    raise InputError(f"{table.name}: {problem}. Name it, as in --read activity.date={name}.")


def _is_fixed_by(profile: Profile, unit: Profile) -> bool:
    pairs = pa.table({"unit": unit.cells, "value": profile.cells}).group_by(["unit", "value"])
    return len(unit.values) > unit.distinct >= len(pairs.aggregate([]))


def _agree(table: Table, columns: list[Column], source: ActivitySource) -> bool:
    first, *others = (f"({day_sql(table, column, source)})" for column in columns)
    same = " and ".join(f"coalesce({first} = {other}, false)" for other in others)
    found = table.run(f"select avg(({same})::int) as share from (from input limit {HEAD_ROWS})")
    return bool((found["share"][0].as_py() or 0) > 0.95)


def _is_measure(profile: Profile, unit: Profile | None, known: _Known) -> bool:
    if profile.is_named_id or LABEL.fullmatch(profile.name) or _could_be_date(profile):
        return False
    if re.fullmatch(
        r"(birth_|signup_)?year|month|week|day|hour|weekday|dow|day_of_\w+", profile.name
    ):
        return False
    if len(profile.values) < FEWEST_ROWS:
        return True
    varies = profile.distinct > 1 or profile.cells.null_count > 0
    if profile.is_named_measure:
        return varies and not profile.is_row_number
    is_long_id = profile.share(r"\d{9,}") > 0.9 or profile.share(r"0\d+") > 0.05
    spans_units = unit is not None and known.distinct >= max(FEWEST_ROWS, 0.7 * unit.distinct)
    is_someone = known.share > 0.98 and spans_units and not profile.name.endswith("s")
    return varies and not (profile.is_row_number or is_long_id or is_someone)


def _is_numeric(table: Table, column: Column) -> bool:
    try:
        parsed = number(table, column)
    except InputError:
        # It is, but a setting has to say how it is written.
        return column.type == "VARCHAR"
    query = (
        f"select avg((({parsed.value}) is not null)::int) as share from (from input limit "
        f"{HEAD_ROWS}) where not {parsed.blank} and not {is_suspect(f'{column.sql}::varchar')}"
    )
    return bool((table.run(query)["share"][0].as_py() or 0) > 0.9)


def _is_event_log(table: Table, unit: Column, date: Column, source: ActivitySource) -> bool:
    """Some unit has two rows on one day, or rows have times of day."""
    day = day_sql(table, date, source)
    found = table.run(
        f"select count(*) > count(distinct ({unit.sql}, day)) or count(distinct {date.sql}) > "
        rf"count(distinct day) or bool_or(regexp_matches({date.sql}::varchar, '[ T]\d?[1-9]\d?:')) "
        f"as is_log from (select *, {day} as day from input limit {HEAD_ROWS})"
    )
    return bool(found["is_log"][0].as_py())
