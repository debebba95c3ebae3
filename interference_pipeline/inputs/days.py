"""Runs of days."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple


class Window(NamedTuple):
    """Both days are included."""

    first: dt.date
    last: dt.date

    @classmethod
    def ending(cls, last: dt.date, days: int) -> "Window":
        return cls(last - dt.timedelta(days - 1), last)

    def before(self, days: int) -> "Window":
        return Window.ending(self.first - dt.timedelta(1), days)

    @property
    def length(self) -> int:
        return (self.last - self.first).days + 1

    @property
    def days(self) -> list[dt.date]:
        return [self.first + dt.timedelta(at) for at in range(self.length)]

    def holds(self, day: str) -> str:
        """SQL for whether it does."""
        return f"{day} between date '{self.first}' and date '{self.last}'"


def within(windows: Iterable[Window], left_out: Iterable[dt.date], day: str) -> str:
    """SQL for whether the day is in one of the windows, and is not left out."""
    spans = " or ".join(window.holds(day) for window in windows)
    gaps = ", ".join(f"date '{gap}'" for gap in left_out)
    return f"(({spans}) and {day} not in ({gaps}))" if gaps else f"({spans})"


@dataclass(frozen=True)
class Period:
    """The days that are wanted, before it is known which the data has."""

    last: dt.date | None = None
    days: int | None = None
    """None for all that there are."""
    ends_with_data: bool = False
    """Whether it moves back, to end on the last day up to `last` that has rows."""

    @classmethod
    def before(cls, start: dt.date, as_of: dt.date | None, days: int | None) -> "Period":
        return cls(as_of or start - dt.timedelta(1), days, ends_with_data=not as_of)

    def within(self, found: Iterable[dt.date]) -> Window:
        """Given the days that have rows."""
        found = [day for day in found if not self.last or day <= self.last]
        last = self.last or dt.date.today()
        if self.ends_with_data or not self.last:
            last = max(found, default=last)
        if self.days:
            return Window.ending(last, self.days)
        return Window(min(found, default=last), last)
