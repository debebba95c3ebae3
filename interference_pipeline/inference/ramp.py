"""Did the effect move as a ramp treated more units? After Han, Li, Mao and Wu (2023).

Interference that reaches everyone alike, as through a shared budget, is the same in both arms and
for every neighbour. It shows only between phases.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

from interference_pipeline.arrays import Bools, Ints
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.inference.arm_comparison import require_variance
from interference_pipeline.inference.delta import lead_effect
from interference_pipeline.inference.estimate import Estimate, holm
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.outcomes import (
    MetricValues,
    Outcomes,
    PreparedOutcomes,
    Untestable,
    prepare_outcomes,
)
from interference_pipeline.inference.result import Interval, PhaseEffect, Ramp
from interference_pipeline.spec import Analysis


@dataclass(frozen=True)
class Measured:
    """One phase, and a metric's values on its days if the data has any."""

    experiment: str
    first_day: dt.date
    last_day: dt.date
    values: MetricValues | None
    days: int | None = None
    """Only for a metric that grows with them."""


def ramp_test(
    drawn: Assignment,
    joined: Ints,
    phases: Sequence[Measured],
    metric: Outcomes,
    settings: Analysis,
) -> Ramp:
    """`joined` is each unit's place in `phases`, of which the last is this one."""
    figures, changes, problems = _Figures(drawn, metric, settings), {}, []
    for at in range(1, len(phases)):
        try:
            changes[at] = figures.change(phases[at - 1], phases[at], joined < at)
        except Untestable as reason:
            step = f"{phases[at - 1].experiment} to {phases[at].experiment}"
            problems.append(f"The effect's change from {step} was not tested. {reason}")
    p_values = dict(
        zip(changes, holm([found.p_value for found, _ in changes.values()]), strict=True)
    )
    rows = [
        PhaseEffect(
            experiment=phase.experiment,
            first_day=phase.first_day,
            last_day=phase.last_day,
            treated_share=((joined <= at) & (drawn.variant == TREATMENT)).mean(),
            units=((joined <= at) & drawn.taking_part).sum(),
            effect=figures.effect(phase, joined <= at),
            change=changes[at][1] if at in changes else None,
            p_value=p_values.get(at),
        )
        for at, phase in enumerate(phases)
    ]
    return Ramp(phases=rows, p_value=min(p_values.values(), default=None), problems=problems)


@dataclass(frozen=True)
class _Figures:
    drawn: Assignment
    metric: Outcomes
    settings: Analysis

    def effect(self, phase: Measured, among: Bools) -> Interval | None:
        enrolled = self.drawn.without(~among)
        try:
            then = self._prepared(phase, enrolled)
        except Untestable:
            return None
        found = lead_effect(enrolled.participants, then.y, then.x, self.settings.method)
        return Intervals.of(self.settings, then.control_mean, found).plain(found)

    def change(self, before: Measured, after: Measured, among: Bools) -> tuple[Estimate, Interval]:
        """Of the same units, so that an effect which differs between clusters is no change."""
        enrolled = self.drawn.without(~among)
        then, now = self._prepared(before, enrolled), self._prepared(after, enrolled)
        if before.days != after.days:
            raise Untestable(
                "invalid",
                f"This metric grows with the days, and they have {before.days} and {after.days}.",
            )
        found = lead_effect(enrolled.participants, now.y - then.y, now.x, "robust")
        require_variance(found, now)
        return found, Intervals.of(self.settings, now.control_mean, found).plain(found)

    def _prepared(self, phase: Measured, enrolled: Assignment) -> PreparedOutcomes:
        if phase.values is None:
            raise Untestable("empty", f"The activity has none of the days of {phase.experiment}.")
        observed = replace(self.metric, now=phase.values)
        return prepare_outcomes(observed, enrolled, self.settings.adjust)
