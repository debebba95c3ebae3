"""The effect in each phase, and whether it changed as a ramp treated more units.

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
    PreparedOutcomes,
    RampPhase,
    Untestable,
    prepare_outcomes,
)
from interference_pipeline.inference.result import PhaseEffect, Ramp, TestedInterval
from interference_pipeline.spec import Analysis


@dataclass(frozen=True)
class PhaseFit:
    """The lead arm's effect in one phase, and its change since the phase before."""

    phase: RampPhase
    units: int
    """The number of enrolled units that take part."""
    treated_share: float
    """The share of all the network's units that are enrolled and treated."""
    effect: TestedInterval | None
    change: TestedInterval | None
    problem: str | None
    """Why the change could not be tested."""


def fit_phases(assignment: Assignment, outcomes: Outcomes, analysis: Analysis) -> list[PhaseFit]:
    """A fit for each of the outcomes' phases, in order."""
    estimator, fits = _PhaseEstimator(assignment, outcomes, analysis), []
    for previous, phase in pairwise([None, *outcomes.phases]):
        assert phase
        change = problem = None
        if previous:
            try:
                change = estimator.change(previous, phase)
            except Untestable as reason:
                step = f"{previous.experiment} to {phase.experiment}"
                problem = f"The effect's change from {step} was not tested. {reason}"
        units = int((phase.enrolled & assignment.taking_part).sum())
        share = float((phase.enrolled & (assignment.variant == TREATMENT)).mean())
        fits.append(PhaseFit(phase, units, share, estimator.effect(phase), change, problem))
    return fits


def ramp_of(fits: Sequence[PhaseFit]) -> Ramp:
    """The ramp test, with Holm's correction over the phases."""
    raw_p_values = {at: fit.change.p_value or 0 for at, fit in enumerate(fits) if fit.change}
    p_values = dict(zip(raw_p_values, holm(list(raw_p_values.values())), strict=True))
    phases = [
        PhaseEffect(
            experiment=fit.phase.experiment,
            first_day=fit.phase.first_day,
            last_day=fit.phase.last_day,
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
class _PhaseEstimator:
    """Estimates one metric's plain difference in single phases, and its change between two."""

    assignment: Assignment
    outcomes: Outcomes
    analysis: Analysis

    def effect(self, phase: RampPhase) -> TestedInterval | None:
        assignment = self.assignment.without(~phase.enrolled)
        try:
            prepared = self._prepare(phase, assignment)
        except Untestable:
            return None
        method = self.analysis.method
        difference = plain_difference(assignment.participants, prepared.y, prepared.x, method)
        return Intervals.of(self.analysis, prepared.control_mean, difference).plain(difference)

    def change(self, before: RampPhase, after: RampPhase) -> TestedInterval | None:
        """The change in the plain difference, among the units that were enrolled in both phases.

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

    def _prepare(self, phase: RampPhase, assignment: Assignment) -> PreparedOutcomes:
        if phase.values is None:
            raise Untestable("empty", f"The activity has none of the days of {phase.experiment}.")
        outcomes = replace(self.outcomes, during=phase.values)
        return prepare_outcomes(outcomes, assignment, self.analysis.adjust)
