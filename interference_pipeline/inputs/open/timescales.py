"""How a database compares a column with a day, by the way in which the column writes its times."""

import datetime as dt
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from interference_pipeline.inputs.days import DayBounds

EPOCH, SECONDS_A_DAY = dt.datetime(1970, 1, 1), 86_400
TIMEZONE_MARGIN = dt.timedelta(2)
"""The margin on a read's bounds. No time zone moves a row further than this."""
FIRST_VALID, FIRST_INVALID = dt.date(1900, 1, 1), dt.date(3000, 1, 1)
COMPACT_TIME = r"(199|20\d)\d[01]\d[0-3]\d(\d\d){1,3}"
"""A regex for timestamps such as 2026030210, which look like counts of seconds."""


@dataclass(frozen=True)
class Timescale(ABC):
    """A column whose values sort as their days do, give or take a time zone."""

    column: str

    @abstractmethod
    def literal(self, time: dt.datetime) -> str:
        """SQL for a time as the column would write it, taking its zone to be UTC."""

    @property
    def is_odd(self) -> str:
        """SQL for the values that are on no such scale, such as blanks and placeholders."""
        c, first, last = self.column, self.start_of(FIRST_VALID), self.start_of(FIRST_INVALID)
        return f"({c} is null or {c} < {first} or {c} >= {last})"

    def start_of(self, day: dt.date) -> str:
        return self.literal(dt.datetime.combine(day, dt.time()))

    def within(self, bounds: DayBounds) -> str:
        """SQL for the rows that may be within the bounds."""
        tests = []
        if bounds.first:
            tests.append(f"{self.column} >= {self.start_of(bounds.first - TIMEZONE_MARGIN)}")
        if bounds.last:
            tests.append(f"{self.column} < {self.start_of(bounds.last + TIMEZONE_MARGIN)}")
        return f"({' and '.join(tests) or 'true'})"

    def within_or_odd(self, bounds: DayBounds) -> str:
        """SQL for the rows to read. Those with a missing or odd date come too, to be reported."""
        return f"({self.within(bounds)} or {self.is_odd})" if any(bounds) else "true"


@dataclass(frozen=True)
class Timestamps(Timescale):
    """A column of one of the database's own types: `date`, `timestamp` or `timestamptz`."""

    type: str

    def literal(self, time: dt.datetime) -> str:
        text = str(time.date()) if self.type == "date" else time.isoformat(" ")
        return f"cast('{text}{'+00:00' if self.type == 'timestamptz' else ''}' as {self.type})"


@dataclass(frozen=True)
class Counts(Timescale):
    """A count of seconds, or of their thousandths and so on, since the `origin`."""

    per_second: int = 1
    origin: dt.datetime = EPOCH

    def literal(self, time: dt.datetime) -> str:
        return str(int((time - self.origin).total_seconds()) * self.per_second)

    @property
    def is_odd(self) -> str:
        least = 10**8 * self.per_second if self.origin == EPOCH else 0
        c, most = self.column, min(10**10 * self.per_second, 2**63 - 1)
        return f"({c} is null or {c} < {least} or {c} >= {most})"


@dataclass(frozen=True)
class DayNumbers(Timescale):
    """Numbers such as 20260302."""

    def literal(self, time: dt.datetime) -> str:
        return f"{time:%Y%m%d}"


@dataclass(frozen=True)
class Texts(Timescale):
    """Text that starts as 2026-03-02 does, or that is as 20260302 is if it `is_compact`."""

    is_compact: bool = False
    has_offsets: bool = False
    """Whether some of the times were seen to name a zone other than UTC."""

    def literal(self, time: dt.datetime) -> str:
        return f"'{time:%Y%m%d}'" if self.is_compact else f"'{time:%Y-%m-%d}'"

    @property
    def is_odd(self) -> str:
        shape = "________" if self.is_compact else "____-__-__%"
        return f"({super().is_odd} or {self.column} not like '{shape}')"


def scale_of_numbers(
    column: str, sample: Sequence[float], origin: dt.date | None
) -> Timescale | None:
    """Recognize days such as 20260302, or seconds to nanoseconds since 1970 or the `origin`."""
    if origin:
        return Counts(column, origin=dt.datetime.combine(origin, dt.time()))
    if not (numbers := sorted(int(number) for number in sample if 0 < number < 1e19)):
        return None
    if 19000101 <= (usual := numbers[len(numbers) // 2]) <= 29991231:
        return DayNumbers(column)
    if sum(bool(re.fullmatch(COMPACT_TIME, str(number))) for number in numbers) > len(numbers) / 2:
        return None
    per_second = next(n for n in (1, 10**3, 10**6, 10**9) if usual < 10**10 * n)
    return Counts(column, per_second) if usual >= 10**8 * per_second else None


def scale_of_texts(column: str, sample: Sequence[str]) -> Timescale | None:
    """Recognize text that has the year first, if most of the sample does."""

    def count(pattern: str) -> int:
        return sum(bool(re.fullmatch(pattern, text)) for text in sample)

    if 2 * count(r"\d{4}-\d\d-\d\d.*") >= len(sample):
        return Texts(column, has_offsets=count(r".{16,}[-+](?!00(:?00)?$)[\d:]+") > 0)
    return Texts(column, is_compact=True) if 2 * count(r"(19|2\d)\d{6}") >= len(sample) else None
