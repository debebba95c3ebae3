"""What is known of a whole experiment at one look."""

import datetime as dt
from typing import Literal

from interference_pipeline.graph.drift import Drift
from interference_pipeline.inference.result import Check, Conclusion, Result
from interference_pipeline.record import Record, omitted_if


class Look(Record):
    """One analysis of an experiment. The first metric is the primary one."""

    status: Literal["interim", "final"]
    conclusion: Conclusion | None = None
    """The primary metric's."""
    metrics: dict[str, Result]
    through: dt.date
    """The last day of the experiment that has data."""
    days: int
    planned_days: int
    waiting_for: str | None = None
    """What keeps an interim result from being final."""
    early_alarm_level: float | None = None
    changes: list[str] = []
    """Settings that differ from those at launch."""
    checks: list[Check] = []
    days_before_launch: int = 0
    """Of those analyzed. They were not served the assignment, and so are only a rehearsal."""
    looks_before_end_moved: int = 0
    """The results that there were, for another `end`, when it was last changed."""
    drift: Drift | None = omitted_if(None)
    """For a graph from a log: how its clusters have held in the experiment."""

    @property
    def primary(self) -> tuple[str, Result]:
        return next(iter(self.metrics.items()))
