"""Did the effect move as a ramp treated more units? After Han, Li, Mao and Wu (2023).

Interference that reaches everyone alike, as through a shared budget, is the same in both arms and
for every neighbour. It shows only between phases.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools, Ints
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.inference.arm_comparison import require_variance
from interference_pipeline.inference.delta import lead_effect
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.outcomes import Observed, Prepared, Untestable, Values, prepare
from interference_pipeline.inference.result import Interval, PhaseEffect, Ramp
from interference_pipeline.spec import Analysis


@dataclass(frozen=True)
class Measured:
    """One phase, and a metric's values on its days if the data has any."""

    experiment: str
    first_day: dt.date
    last_day: dt.date
    values: Values | None


def ramp_test(
    drawn: Assignment,
    joined: Ints,
    phases: Sequence[Measured],
    metric: Observed,
    settings: Analysis,
    problem: str | None = None,
) -> Ramp:
    """`joined` is each unit's place in `phases`, of which the last is this one.

    Only the same units are compared, so an effect that differs between clusters is no change.
    """

    def prepared(values: Values, among: Bools) -> tuple[Assignment, Prepared]:
        enrolled = drawn.without(~among)
        observed = Observed(values, metric.before, metric.cap)
        return enrolled.participants, prepare(observed, enrolled, settings.adjust)

    def effect(values: Values | None, among: Bools) -> Interval | None:
        try:
            enrolled, then = prepared(_required(values), among)
        except Untestable:
            return None
        found = lead_effect(enrolled, then.y, then.x, settings.method)
        return Intervals.of(settings, then.control_mean, found).plain(found)

    rows = [
        PhaseEffect(
            experiment=phase.experiment,
            first_day=phase.first_day,
            last_day=phase.last_day,
            treated_share=((joined <= at) & (drawn.variant == TREATMENT)).mean(),
            units=((joined <= at) & drawn.taking_part).sum(),
            effect=effect(phase.values, joined <= at),
        )
        for at, phase in enumerate(phases)
    ]
    if problem:
        return Ramp(phases=rows, problem=problem)
    earlier, since = joined < len(phases) - 1, np.zeros(len(joined))
    try:
        # Phase by phase, so that a ratio weighs the same units alike then and now.
        for at, phase in enumerate(phases[:-1]):
            if (own := (joined == at) & drawn.taking_part).any():
                now, then = (prepared(v, own)[1] for v in (metric.now, _required(phase.values)))
                since[own] = now.y - then.y
        enrolled, now = prepared(metric.now, earlier)
        change = lead_effect(enrolled, since[earlier & drawn.taking_part], now.x, "robust")
        require_variance(change, now)
    except Untestable as reason:
        return Ramp(phases=rows, problem=str(reason))
    interval = Intervals.of(settings, now.control_mean, change).plain(change)
    return Ramp(phases=rows, change=interval, p_value=change.p_value)


def _required(values: Values | None) -> Values:
    if values is None:
        raise Untestable("empty", "The activity no longer has the days of every earlier phase.")
    return values
