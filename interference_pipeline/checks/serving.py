"""Was the experiment served as it was drawn?"""

from collections.abc import Callable

import numpy as np

from interference_pipeline.arrays import Bools, Ints, quotient
from interference_pipeline.checks.balance import compare_cells
from interference_pipeline.checks.grading import graded
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import ARMS, TREATMENT, VARIANTS
from interference_pipeline.errors import count
from interference_pipeline.inference.estimates import holm
from interference_pipeline.inference.result import Check

MOST_MISSERVED = 0.01
MOST_UNEXPOSED = 0.5
UNLIKELY_EMPTY = 1e-6
EXAMPLES = 10


def serving_checks(
    drawn: Assignment,
    saw_treatment: Bools,
    saw_control: Bools,
    strangers: list[str],
    name_units: Callable[[Ints], list[str]],
) -> list[Check]:
    """`strangers` are ids in the log that the design does not know."""
    exposed = (saw_treatment | saw_control) & drawn.taking_part
    both = saw_treatment & saw_control
    # A unit outside the experiment is meant to go untreated, so control is no fault there.
    wrong = np.where(drawn.variant == TREATMENT, saw_control, saw_treatment) & ~both
    unexposed = drawn.taking_part & ~exposed

    def misserved(name: str, faulty: Bools, what: str) -> Check:
        share = float(quotient(faulty.sum(), (saw_treatment | saw_control).sum()))
        return Check(
            name=name,
            status="fail" if share > MOST_MISSERVED else "warn" if share else "pass",
            message=f"{count(int(faulty.sum()), 'unit')} ({share:.2%} of those exposed) {what}.",
            ids=name_units(np.flatnonzero(faulty)[:EXAMPLES]),
        )

    absent = unexposed.sum() / drawn.taking_part.sum()
    return [
        misserved("served_as_assigned", wrong, "got a variant other than the one drawn"),
        misserved("served_one_variant", both, "got both variants"),
        _exposure_rates(drawn, exposed),
        Check(
            name="units_exposed",
            status="fail" if absent == 1 else "warn" if absent > MOST_UNEXPOSED else "pass",
            message=(
                f"{count(int(unexposed.sum()), 'unit')} in the experiment ({absent:.1%}) had no "
                "exposure. Analysis is by assignment, so they count, and dilute every effect."
            ),
            ids=name_units(np.flatnonzero(unexposed)[:EXAMPLES]),
        ),
        Check(
            name="exposed_units_known",
            status="warn" if strangers else "pass",
            message=f"The design does not know {count(len(strangers), 'id')} of the exposure log.",
            ids=strangers[:EXAMPLES],
        ),
    ]


def _exposure_rates(drawn: Assignment, exposed: Bools) -> Check:
    name, cure = "exposure_rates", "Check the platform's targeting and its logging."
    seen = drawn.count_by_cell(exposed)
    missable = (1 - seen.sum() / drawn.cell_sizes.sum()) ** drawn.cell_sizes
    # One empty cell among many strata would hardly move the pooled comparison below.
    for stratum, arm, variant in np.argwhere((seen == 0) & (missable < UNLIKELY_EMPTY)):
        place = f"the {VARIANTS[variant]} cell of the {ARMS[arm]} arm in stratum {stratum}"
        return Check(name=name, status="fail", message=f"No unit in {place} was exposed. {cure}")
    gaps = compare_cells(drawn, exposed.astype(float))
    worst = min(gaps, key=lambda comparison: gaps[comparison].p_value)
    p_value = min(holm([gap.p_value for gap in gaps.values()]))
    message = (
        f"The clearest gap in exposure rates is {100 * gaps[worst].value:+.1f} points ({worst}): "
        f"p = {p_value:.2g} after Holm's correction."
    )
    return graded(name, p_value, message, cure)
