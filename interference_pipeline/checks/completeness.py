"""Does the activity cover the graph's units and the window's days?"""

import datetime as dt
import math
from collections.abc import Collection, Mapping
from itertools import pairwise
from statistics import median

from interference_pipeline.checks.grading import Status
from interference_pipeline.errors import count
from interference_pipeline.inference.result import Check

LEAST_COVERAGE = 0.9
FEWEST_ROWS, MOST_ROWS = 0.6, 1.7
"""Of a usual day's."""
ROWS_TO_JUDGE, DAYS_FOR_TREND = 100, 5
ROWS_USABLE, MOST_MISDATED = "rows_usable", 0.01


def coverage(known: int, active: int, strangers: list[str]) -> Check:
    share = known / max(1, active)
    message = f"The graph has {known:,} of the activity's {active:,} ids ({share:.1%})."
    if low := share < LEAST_COVERAGE:
        message += (
            " The others are not in the experiment. If that is not intended, add them to the graph "
            "or to `graph.eligible` before launch."
        )
    status: Status = "warn" if low else "pass"
    return Check(name="graph_covers_activity", status=status, message=message, ids=strangers)


def unusable_rows(
    rows: int, without_id: int, placeholders: int, strays: Mapping[dt.date, int]
) -> Check:
    """Counts what was left out, beside the windows' `rows`. `strays` are by day."""
    stray_rows = sum(strays.values())
    reasons = {
        "with no id": without_id,
        "with a placeholder for a date, such as 0001-01-01": placeholders,
        f"on days that have too few rows to have arrived ({listed_days(strays)})": stray_rows,
    }
    if not (dropped := [f"{count(n, 'row')} {reason}" for reason, n in reasons.items() if n]):
        return Check(name=ROWS_USABLE, status="pass", message="Every row has an id and a date.")
    message = f"Left out {', and '.join(dropped)}."
    if placeholders <= MOST_MISDATED * rows:
        return Check(name=ROWS_USABLE, status="pass", message=message)
    cure = "If those without a date belong to these days, the metrics are too low. Date them."
    return Check(name=ROWS_USABLE, status="warn", message=f"{message} {cure}")


def listed_days(days: Collection[dt.date]) -> str:
    """Such as '2 days: 2026-03-05, 2026-03-06'."""
    listed = ", ".join(map(str, sorted(days)[:10])) + (", …" if len(days) > 10 else "")
    return f"{count(len(days), 'day')}: {listed}"


def daily_checks(rows: dict[dt.date, int]) -> list[Check]:
    """Given the rows on each day that the data has reached."""
    loaded = {day: n for day, n in rows.items() if n}
    return [
        _days_check(
            "no_missing_days",
            [day for day in rows if day not in loaded],
            passed="No day is missing from the activity.",
            fault="no rows",
            cure="Load them, or list them under `known_gaps`.",
        ),
        _days_check(
            "even_daily_rows",
            _uneven_days(_without_trend(loaded)),
            passed="No day has far fewer or far more rows than usual.",
            fault="far fewer or far more rows than usual",
            cure="Check that they were loaded whole, and only once.",
        ),
    ]


def _without_trend(rows: dict[dt.date, int]) -> dict[dt.date, float]:
    """Steady growth or decline taken out, if it fits much better than one level does.

    Medians fit the trends, so that a few odd days, or a step, do not pass for one.
    """
    flat = {day: float(n) for day, n in rows.items()}
    if len(rows) < DAYS_FOR_TREND:
        return flat
    usual, best = median(rows.values()), flat
    for scale, back in ((float, float), (math.log, math.exp)):
        line = _line({day: scale(n) for day, n in rows.items()})
        level = {day: n * usual / max(1, back(line[day])) for day, n in rows.items()}
        if _spread(level) < min(_spread(flat) / 2, _spread(best)):
            best = level
    return best


def _line(values: dict[dt.date, float]) -> dict[dt.date, float]:
    """Its slope is from days a week apart if there are a few, so that weekends cancel."""
    days, week = sorted(values), dt.timedelta(7)
    pairs = [(day, day + week) for day in days if day + week in values]
    pairs = pairs if len(pairs) >= DAYS_FOR_TREND else list(pairwise(days))
    slope = median((values[b] - values[a]) / (b - a).days for a, b in pairs)
    rise = {day: slope * (day - days[0]).days for day in days}
    start = median(values[day] - rise[day] for day in days)
    return {day: start + rise[day] for day in days}


def _spread(rows: dict[dt.date, float]) -> float:
    usual = median(rows.values())
    return median(abs(math.log(n / usual)) for n in rows.values())


def _uneven_days(rows: dict[dt.date, float]) -> list[dt.date]:
    """Those that stand out from all days and from their own weekday, as a weekend does not."""
    usual = median(rows.values()) if rows else 0
    odd = [day for day, n in rows.items() if _is_far(n, usual)]
    return [day for day in odd if _is_far_for_its_weekday(day, rows)]


def _is_far_for_its_weekday(day: dt.date, rows: dict[dt.date, float]) -> bool:
    others = [n for other, n in rows.items() if other != day and other.weekday() == day.weekday()]
    return not others or _is_far(rows[day], median(others))


def _is_far(rows: float, usual: float) -> bool:
    return usual >= ROWS_TO_JUDGE and not FEWEST_ROWS <= rows / usual <= MOST_ROWS


def _days_check(name: str, days: list[dt.date], *, passed: str, fault: str, cure: str) -> Check:
    if not days:
        return Check(name=name, status="pass", message=passed)
    message = f"The activity has {fault} on {listed_days(days)}. {cure}"
    return Check(name=name, status="warn", message=message)
