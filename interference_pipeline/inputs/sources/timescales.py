"""How a database writes a column's dates, so that it can be asked for some days only."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

import pyarrow as pa

EPOCH, SECONDS_A_DAY = dt.date(1970, 1, 1), 86_400


@dataclass(frozen=True)
class Timescale:
    first: dt.date
    last: dt.date
    literal: Callable[[dt.date], str]
    """SQL for the start of a day."""
    is_text: bool = False


def timescale(least: pa.ChunkedArray, most: pa.ChunkedArray) -> Timescale | None:
    """From a column's two extremes. None unless its values surely sort as their days do."""
    try:
        ends = [least[0].as_py(), most[0].as_py()]
        if isinstance(least.type, pa.BaseExtensionType) and ends[0] is not None:
            # PostgreSQL's numeric.
            ends = [Decimal(end) for end in ends]
        if all(isinstance(end, int | float | Decimal) for end in ends):
            return _of_numbers(*map(int, ends))
        if all(re.match(r"(19|2\d)\d\d-\d\d-\d\d", str(end)) for end in ends):
            first, last = (dt.date.fromisoformat(str(end)[:10]) for end in ends)
            return Timescale(first, last, "'{}'".format, is_text=isinstance(ends[0], str))
    except (ValueError, TypeError, ArithmeticError):
        return None
    return None


def _of_numbers(least: int, most: int) -> Timescale | None:
    if 19000101 <= least <= most <= 29991231:
        first, last = (dt.date.fromisoformat(str(end)) for end in (least, most))
        return Timescale(first, last, "{:%Y%m%d}".format)
    if all(re.fullmatch(r"(199|20\d)\d[01]\d[0-3]\d(\d\d){1,3}", str(n)) for n in (least, most)):
        return None
    for per_second in (1, 10**3, 10**6, 10**9):
        if 10**8 * per_second <= least <= most < 10**10 * per_second:
            per_day = SECONDS_A_DAY * per_second
            first, last = (EPOCH + dt.timedelta(end // per_day) for end in (least, most))
            return Timescale(first, last, partial(_since_epoch, per_day))
    return None


def _since_epoch(per_day: int, day: dt.date) -> str:
    return str((day - EPOCH).days * per_day)
