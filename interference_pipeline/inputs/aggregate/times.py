"""Classes of times: spans so short that each lies within one day of the source's time zone.

The database is never asked about time zones, so its rules for them cannot differ from the reader's.
"""

import datetime as dt
from abc import abstractmethod
from collections.abc import Mapping
from functools import cache
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

from interference_pipeline.inputs.aggregate.classes import Classes, Key, any_of, runs, search_sql
from interference_pipeline.inputs.open.databases import RemoteTable
from interference_pipeline.inputs.open.timescales import (
    EPOCH,
    SECONDS_A_DAY,
    Counts,
    Texts,
    Timescale,
    Timestamps,
)

OFF_SCALE = "!"
"""What starts the second key of a value that is not on the column's timescale."""
YEARS_OF_OFFSETS = range(1970, 2041)


class Times(Classes):
    """A key is a span, which sorts as its values do, and a text that is empty for a usual value."""

    def __init__(self, remote: RemoteTable, at: int, scale: Timescale) -> None:
        super().__init__(remote, at)
        self.scale = scale
        source = remote.request.source
        is_naive = isinstance(scale, Timestamps) and scale.type != "timestamptz"
        is_local = is_naive and getattr(source, "naive_timestamps", None) == "local"
        self._offsets = _offsets_of("UTC" if is_local else getattr(source, "timezone", "UTC"))

    @abstractmethod
    def _is_before(self, span: Any) -> str:
        """SQL for whether a value comes before a span."""

    def _after(self, span: Any, following: Any | None) -> Any:
        """A span at which this one has ended, given the next that any row is in."""
        return span + 1

    def _numbered_keys(self, span: str, is_off: str) -> list[str]:
        """The keys where a span is a number. `is_off` is SQL for a value that is in no span."""
        return [
            f"case when {is_off} then cast(0 as double) else cast({span} as double) end",
            f"case when {is_off} then {self._off_scale_key()} else '' end",
        ]

    def _off_scale_key(self) -> str:
        return f"'{OFF_SCALE}' || {self.remote.text(self.at)}"

    def condition(self, chosen: set[Key], seen: set[Key]) -> str:
        spans, tests = self._spans(seen), []
        for first, last in runs(spans, {*self._spans(chosen)}):
            end = self._after(spans[last], spans[last + 1] if last + 1 < len(spans) else None)
            tests.append(f"not ({self._is_before(spans[first])}) and {self._is_before(end)}")
        if others := [key[1] for key in chosen if key[1].startswith(OFF_SCALE)]:
            tests.append(self._is_one_of(self._off_scale_key(), others))
        return any_of(tests)

    def label_sql(self, labels: Mapping[Key, int]) -> str:
        """SQL for the label of a row's class. It holds only for the rows in these classes."""
        by_span = sorted({key[0]: label for key, label in labels.items()}.items())
        starts = [next(group) for _, group in groupby(by_span, lambda item: item[1])] or [(0, 0)]
        return search_sql([label for _, label in starts], lambda n: self._is_before(starts[n][0]))

    @staticmethod
    def _spans(keys: set[Key]) -> list[Any]:
        return sorted({span for span, rest in keys if not rest.startswith(OFF_SCALE)})


class Instants(Times):
    """A span ends at each instant that is midnight under any offset that the zone has had."""

    def __init__(self, remote: RemoteTable, at: int, scale: Timestamps | Counts) -> None:
        super().__init__(remote, at, scale)
        if isinstance(scale, Counts):
            self._origin = scale.origin
            self._seconds = f"cast({scale.column} as double) / {scale.per_second}"
            if scale.origin != EPOCH:
                self._offsets = (0,)
        else:
            self._origin, self._seconds = EPOCH, f"epoch_seconds({scale.column})"
            if scale.type == "date":
                self._seconds = f"epoch_seconds(cast({scale.column} as timestamp))"
                self._offsets = (0,)

    @property
    def keys(self) -> list[str]:
        days = (f"round_down(({self._seconds} + {o}) / {SECONDS_A_DAY})" for o in self._offsets)
        # A timestamp in the year 1 or 9999 is still on the scale, and the reader tells what it is.
        is_off = f"c{self.at} is null" if isinstance(self.scale, Timestamps) else self.scale.is_odd
        return self._numbered_keys(" + ".join(days), is_off)

    def _is_before(self, span: float) -> str:
        if abs(span) > 1e9:
            return str(span > 0).lower()
        day, step = divmod(int(span), len(self._offsets))
        seconds = (day + bool(step)) * SECONDS_A_DAY - self._offsets[-step]
        try:
            start = self._origin + dt.timedelta(seconds=seconds)
        except OverflowError:
            return str(seconds > 0).lower()
        return f"{self.scale.column} < {self.scale.literal(start)}"


class NumberedDays(Times):
    """Each number such as 20260302 is a span."""

    @property
    def keys(self) -> list[str]:
        return self._numbered_keys(f"round_down({self.scale.column})", self.scale.is_odd)

    def _is_before(self, span: float) -> str:
        return f"{self.scale.column} < {int(span)}"


class Prefixes(Times):
    """A span is the start of a text: its day, or as much of its time as time zones need.

    Texts that differ in their zone, or in what parts the day from the time, sort by other rules. So
    those are the second key.
    """

    scale: Texts

    @property
    def keys(self) -> list[str]:
        text, is_off = self.remote.text(self.at), self.scale.is_odd
        length = len("2026-03-02")
        if self.scale.has_offsets or any(offset % 3600 for offset in self._offsets):
            length = len("2026-03-02 10:00")
        elif any(self._offsets):
            length = len("2026-03-02 10")
        form = f"'=' || substr({text}, 11, 1) || ltrim(substr({text}, 14), ':.0123456789')"
        return [
            f"case when {is_off} then '' else substr({text}, 1, {length}) end",
            f"case when {is_off} then {self._off_scale_key()} else {form} end",
        ]

    def _is_before(self, span: str) -> str:
        return f"{self.remote.text(self.at)} < {self.remote.parameter(span)}"

    def _after(self, span: str, following: str | None) -> str:
        return following or f"{span}~"


def time_classes(remote: RemoteTable, at: int, scale: Timescale) -> Times:
    """The classes for a column on this timescale."""
    if isinstance(scale, Timestamps | Counts):
        return Instants(remote, at, scale)
    return (Prefixes if isinstance(scale, Texts) else NumberedDays)(remote, at, scale)


@cache
def _offsets_of(zone: str) -> tuple[int, ...]:
    """The offsets from UTC that a zone has had, in seconds from 0 to a day and in order."""
    rules = ZoneInfo(zone)
    times = (dt.datetime(year, month, 15) for year in YEARS_OF_OFFSETS for month in range(1, 13))
    offsets = (rules.utcoffset(time) or dt.timedelta() for time in times)
    return tuple(sorted({int(offset.total_seconds()) % SECONDS_A_DAY for offset in offsets}))
