"""The ramp test on stored outcomes."""

from collections.abc import Mapping

from interference_pipeline.inference.analysis import ExperimentData
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.ramp import Measured, ramp_test
from interference_pipeline.inference.result import Ramp
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stages import arm_assignments, outcomes
from interference_pipeline.lifecycle.stages._activity import earlier_values
from interference_pipeline.warehouse.versions import Version

THIS_PHASE = "this phase"


def ramp_tests(
    inputs: Mapping[str, Version], trial: ExperimentData, metrics: dict[str, Outcomes]
) -> dict[str, Ramp]:
    measured = outcomes.STAGE.among(inputs)
    settings, facts, earlier = measured.settings, measured.facts, earlier_values(measured)
    assert facts.first_day and facts.last_day
    own_days = facts.first_day, facts.last_day
    joined = (tables.phases_of(inputs[arm_assignments.STAGE.name]) - 1).clip(0)

    def phases_of(name: str) -> list[Measured]:
        grows, phases = settings.metrics[name].grows_with_the_days, []
        for phase, days, found in zip(settings.earlier, facts.days_of_phases, earlier, strict=True):
            first, last = (days[0], days[-1]) if days else phase.window
            values = found[name].now if days else None
            phases.append(
                Measured(phase.experiment, first, last, values, len(days) if grows else None)
            )
        return [
            *phases,
            Measured(THIS_PHASE, *own_days, metrics[name].now, facts.days if grows else None),
        ]

    return {
        name: ramp_test(trial.drawn, joined, phases_of(name), metric, trial.settings)
        for name, metric in metrics.items()
    }
