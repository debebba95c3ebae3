"""The ramp test on stored outcomes."""

from collections.abc import Mapping

from interference_pipeline.inference.analysis import Trial
from interference_pipeline.inference.outcomes import Observed
from interference_pipeline.inference.ramp import Measured, ramp_test
from interference_pipeline.inference.result import Ramp
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stages import arm_assignments, outcomes
from interference_pipeline.lifecycle.stages._activity import earlier_values
from interference_pipeline.warehouse.versions import Version

THIS_PHASE = "this phase"
GROW_WITH_THE_DAYS = ("any", "distinct", "active_days")
UNLIKE_DAYS = (
    "This metric grows with the number of days, and the phases do not have equally many so far."
)


def ramp_tests(
    inputs: Mapping[str, Version], trial: Trial, metrics: dict[str, Observed]
) -> dict[str, Ramp]:
    measured = outcomes.STAGE.among(inputs)
    settings, facts, earlier = measured.settings, measured.facts, earlier_values(measured)
    assert facts.first_day and facts.last_day
    joined = (tables.phases_of(inputs[arm_assignments.STAGE.name]) - 1).clip(0)
    unlike_days = any(days != facts.days for days in facts.days_of_phases)
    ramps = {}
    for name, metric in metrics.items():
        phases = [
            Measured(phase.experiment, phase.start, phase.end, values[name].now if values else None)
            for phase, values in zip(settings.earlier, earlier, strict=True)
        ]
        phases.append(Measured(THIS_PHASE, facts.first_day, facts.last_day, metric.now))
        grows = settings.metrics[name].aggregate in GROW_WITH_THE_DAYS
        problem = UNLIKE_DAYS if grows and unlike_days else None
        ramps[name] = ramp_test(trial.drawn, joined, phases, metric, trial.settings, problem)
    return ramps
