"""What is known of a whole experiment at one look."""

import datetime as dt
from typing import Literal

from interference_pipeline.inference.result import Check, Conclusion, Result, Verdict
from interference_pipeline.networks.drift import Drift
from interference_pipeline.record import Record, omitted_if


class EarlierResult(Record):
    """A final result of the primary metric that was announced before the present one."""

    version: str
    made_on: dt.date
    through: dt.date
    """The last day of the experiment that it had data for."""
    verdict: Verdict
    conclusion: Conclusion | None
    launch: str
    """What its launch effect showed, such as "launch raises it" or "inconclusive"."""
    summary: str
    """Its verdict and conclusion, in the report's words."""
    activity: str | None
    """The source that it was read from, if the experiment file now names another."""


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
    replaces: EarlierResult | None = omitted_if(None)
    """The last final result that gave another answer, if there was one."""

    @property
    def primary(self) -> tuple[str, Result]:
        return next(iter(self.metrics.items()))
