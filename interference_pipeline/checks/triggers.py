"""Can the record of who triggered be used, and does the claim of `trigger: fixed` hold?"""

from interference_pipeline.arrays import Bools, group_means
from interference_pipeline.checks.balance import compare_variants
from interference_pipeline.checks.grading import p_value_check
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.result import Check, Result, main_rows

NAME = "trigger_fixed"
ONE_SIDED_RATIO = 5
"""A record is one-sided if one variant's rate is so many times the other's."""
FEWEST_EXPECTED = 10
"""That is said only if the other variant would have had so many triggers at the higher rate."""


def describe_one_sided(assignment: Assignment, triggered: Bools) -> str | None:
    """A sentence, if the record has hardly any units of one variant; and otherwise None."""
    variant, names = assignment.variant[assignment.taking_part], assignment.variants
    rates = group_means(variant, triggered[assignment.taking_part], len(names))
    low, *_, high = rates.argsort()
    expected = rates[high] * (variant == low).sum()
    if expected < FEWEST_EXPECTED or rates[high] < ONE_SIDED_RATIO * rates[low]:
        return None
    return (
        f"It seems to record only the {names[high]} variant: it has {rates[high]:.1%} of those "
        f"units, and {rates[low]:.1%} of the {names[low]} variant's."
    )


def why_unusable(assignment: Assignment, triggered: Bools) -> str | None:
    """Why a triggered analysis must refuse this record; None if it can be used."""
    finding = describe_one_sided(assignment, triggered)
    return finding and (
        f"{finding} A triggered analysis needs both variants: in the control, those who reached "
        "the place where the feature would have been."
    )


def trigger_checks(experiment: ExperimentData, result: Result) -> list[Check]:
    """Under `fixed`, the test of whether treatment or treated neighbours move the trigger."""
    rate = main_rows(result.estimates).get("trigger_rate")
    if not (rate and experiment.triggered is not None and experiment.analysis.trigger == "fixed"):
        return []
    gaps = compare_variants(experiment.comparison, experiment.triggered.astype(float))
    p_value = min(holm([*(gap.p_value for gap in gaps.values()), rate.p_value or 0]))
    message = (
        f"The estimated change in the trigger rate is {100 * rate.estimate:+.1f} points. With the "
        f"gaps between the variants' rates, p = {p_value:.2g} for no effect, after Holm's "
        "correction."
    )
    cure = "`trigger: fixed` claims that there is none. Use `modelled`."
    return [p_value_check(NAME, p_value, message, cure)]
