"""The effect in each period, and whether it changed as a ramp treated more units.

The test follows Han, Li, Mao and Wu (2023). Interference that reaches everyone alike, as through a
shared budget, is the same in both arms and for every neighbour. It shows only between phases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.inference.arm_comparison import require_variance
from interference_pipeline.inference.delta import plain_difference
from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.outcomes import (
    Outcomes,
    Period,
    PreparedOutcomes,
    Untestable,
    prepare_outcomes,
)
from interference_pipeline.inference.result import PhaseEffect, Ramp, TestedInterval
from interference_pipeline.spec import Analysis


@dataclass(frozen=True)
class PeriodFit:
    """The lead arm's effect in one period, and its change since the period before."""

    period: Period
    units: int
    """The number of enrolled units that take part."""
    treated_share: float
    """The share of all the network's units that are enrolled and treated."""
    effect: TestedInterval | None
    change: TestedInterval | None
    problem: str | None
    """Why the change could not be tested."""


def fit_periods(assignment: Assignment, outcomes: Outcomes, analysis: Analysis) -> list[PeriodFit]:
    """A fit for each of the outcomes' periods, in order."""
    estimator, fits = _PeriodEstimator(assignment, outcomes, analysis), []
    for previous, period in pairwise([None, *outcomes.periods]):
        assert period
        change = problem = None
        if previous:
            try:
                change = estimator.change(previous, period)
            except Untestable as reason:
                step = f"{previous.experiment} to {period.experiment}"
                problem = f"The effect's change from {step} was not tested. {reason}"
        units = int((period.enrolled & assignment.taking_part).sum())
        share = float((period.enrolled & (assignment.variant == TREATMENT)).mean())
        fits.append(PeriodFit(period, units, share, estimator.effect(period), change, problem))
    return fits


def ramp_of(fits: Sequence[PeriodFit]) -> Ramp:
    """The ramp test on periods that are a ramp's phases, with Holm's correction over them."""
    raw_p_values = {at: fit.change.p_value or 0 for at, fit in enumerate(fits) if fit.change}
    p_values = dict(zip(raw_p_values, holm(list(raw_p_values.values())), strict=True))
    phases = [
        PhaseEffect(
            experiment=fit.period.experiment,
            first_day=fit.period.first_day,
            last_day=fit.period.last_day,
            treated_share=fit.treated_share,
            units=fit.units,
            effect=fit.effect and fit.effect.interval,
            change=fit.change and fit.change.interval,
            p_value=p_values.get(at),
        )
        for at, fit in enumerate(fits)
    ]
    problems = [fit.problem for fit in fits if fit.problem]
    return Ramp(phases=phases, p_value=min(p_values.values(), default=None), problems=problems)


@dataclass(frozen=True)
class _PeriodEstimator:
    """Estimates one metric's plain difference in single periods, and its change between two."""

    assignment: Assignment
    outcomes: Outcomes
    analysis: Analysis

    def effect(self, period: Period) -> TestedInterval | None:
        assignment = self.assignment.without(~period.enrolled)
        try:
            prepared = self._prepare(period, assignment)
        except Untestable:
            return None
        method = self.analysis.method
        difference = plain_difference(assignment.participants, prepared.y, prepared.x, method)
        return Intervals.of(self.analysis, prepared.control_mean, difference).plain(difference)

    def change(self, before: Period, after: Period) -> TestedInterval | None:
        """The change in the plain difference, among the units that were enrolled in both periods.

        The units are the same, so that an effect which differs by cluster is not taken for a
        change.
        """
        assignment = self.assignment.without(~before.enrolled)
        then, now = self._prepare(before, assignment), self._prepare(after, assignment)
        if before.days != after.days:
            days = f"{before.days} and {after.days}"
            raise Untestable("invalid", f"This metric grows with the days, and they have {days}.")
        difference = plain_difference(assignment.participants, now.y - then.y, now.x, "robust")
        require_variance(difference, now)
        return Intervals.of(self.analysis, now.control_mean, difference).plain(difference)

    def _prepare(self, period: Period, assignment: Assignment) -> PreparedOutcomes:
        if period.values is None:
            raise Untestable("empty", f"The activity has none of the days of {period.experiment}.")
        outcomes = replace(self.outcomes, during=period.values)
        return prepare_outcomes(outcomes, assignment, self.analysis.adjust)
