"""The activity before an experiment's start, read as if its last days were the experiment's."""

import datetime as dt
import math
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from interference_pipeline.engines.base import Engine
from interference_pipeline.errors import InputError, NotReady
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inputs.days import LONG_GAP_DAYS, Window, WindowRequest
from interference_pipeline.inputs.interpret.activity import Activity
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import _activity, _history
from interference_pipeline.lifecycle.stages._metrics import metric_definitions
from interference_pipeline.progress import show_step

ByWindow = dict[Window, MetricValues]


class NoHistory(NotReady):
    """Raised if the activity before the start cannot stand in for an experiment."""


class PastActivity:
    """The last days before the start, as many as the experiment has if the activity allows."""

    def __init__(self, run: RunContext, engine: Engine, reader: Reader) -> None:
        self._spec = spec = run.spec
        if not spec.activity:
            raise NoHistory(f"{run.name} names no activity. Add `activity` and `metrics`.")
        self._definitions = metric_definitions(spec)
        measures = dict.fromkeys(m for d in self._definitions.values() for m in d.measures)
        days = spec.days + _history.history_days(run.baseline_days) + len(spec.known_gaps)
        request, gaps = WindowRequest.before(spec.start, spec.as_of, days), spec.known_gaps
        show_step("Reading the history")
        self._activity = Activity(reader, spec.activity, measures, engine.totals, gaps, request)
        arrived = _since_last_break(request.within(self._activity.days), self._activity.days, gaps)
        if len(arrived) < 2:
            raise NoHistory(
                f"{spec.activity.name} has fewer than two days in a row up to {request.last}. Give "
                "activity from before the start."
            )
        self._span = Window(arrived[0], arrived[-1])
        self._longest = self._span.length - math.ceil(self._span.length / 3)
        """The most days that can stand in for an experiment, leaving a third for its baseline."""
        self.window = Window.ending(self._span.last, min(spec.days, self._longest))
        """The days that stand in for the experiment."""
        self._baseline = self.window.before(run.baseline_days)

    def metrics(self, ids: pa.Array) -> dict[str, Outcomes]:
        """The metrics that can be computed for these units, with the primary one first."""
        values = self._read(ids, [self.window, self._baseline])
        names = [name for name in self._spec.metrics if name in values]
        metrics = {n: self._outcomes(n, values[n], self.window, self._baseline) for n in names}
        primary = metrics[names[0]]
        if not np.ptp(primary.winsorized(primary.during).pooled()):
            raise NoHistory(
                f"The metric {names[0]} is the same for every unit from {self.window.first} to "
                f"{self.window.last}. Choose a metric that varied before the start."
            )
        return metrics

    def primary_by_length(self, ids: pa.Array, lengths: Sequence[int]) -> dict[int, Outcomes]:
        """The primary metric in the last so many days, for each length that leaves a baseline."""
        spec = self._spec
        assert spec.primary
        # Unless the file sets `baseline_days` apart, the baseline grows with the experiment.
        fixed = spec.baseline_days if spec.baseline_days != spec.days else None
        windows = [Window.ending(self._span.last, n) for n in lengths if n <= self._longest]
        pairs = [(window, window.before(fixed or window.length)) for window in windows]
        try:
            values = self._read(ids, [window for pair in pairs for window in pair])[spec.primary]
        except InputError:
            # A fault in days that the experiment will never read.
            return {}
        return {pair[0].length: self._outcomes(spec.primary, values, *pair) for pair in pairs}

    def earlier_windows(self, ids: pa.Array) -> dict[str, list[MetricValues]]:
        """Each metric's covariate `history`. As in the analysis, faulty old days are left out."""
        recent = _history.recent_windows(self._baseline)
        try:
            values = self._read(ids, [*recent, *_history.older_windows(self._baseline)])
        except InputError:
            values = self._read(ids, recent)
        return {name: list(by_window.values()) for name, by_window in values.items()}

    def _outcomes(self, name: str, values: ByWindow, window: Window, baseline: Window) -> Outcomes:
        metric = self._spec.metrics[name]
        return Outcomes(values[window], values.get(baseline), metric.cap, metric.floor)

    def _read(self, ids: pa.Array, windows: list[Window]) -> dict[str, ByWindow]:
        """Each metric's values in those of the windows that have data."""
        activity = self._activity
        if not (windows := [w for w in dict.fromkeys(windows) if activity.days.keys() & w.days]):
            return {}
        totals = activity.reduce(windows, ids)
        values, problems = _activity.compute_metrics(self._definitions, activity, totals)
        if problem := problems.get(self._spec.primary or ""):
            raise InputError(problem)
        return values


def _since_last_break(
    window: Window, days: Collection[dt.date], known_gaps: Collection[dt.date]
) -> list[dt.date]:
    """The window's days that have rows, back to the last long break in the log."""
    arrived, empty = list[dt.date](), 0
    for day in reversed(window.days):
        if day in days:
            arrived, empty = [day, *arrived], 0
        elif arrived and day not in known_gaps and (empty := empty + 1) > LONG_GAP_DAYS:
            break
    return arrived
