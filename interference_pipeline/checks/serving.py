"""Was the experiment served as it was drawn, with no sample ratio mismatch?"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools, Ints, safe_divide
from interference_pipeline.checks.balance import compare_cells
from interference_pipeline.checks.grading import p_value_check
from interference_pipeline.checks.triggers import describe_one_sided
from interference_pipeline.choices import Trigger
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import ARMS, TREATMENT, VARIANTS
from interference_pipeline.errors import n_of, preview
from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.result import Check

MAX_MISSERVED = 0.01
MAX_UNEXPOSED = 0.5
EMPTY_CELL_P_VALUE = 1e-6
EXAMPLES = 10
"""The most ids that a check lists."""
USE_THE_TRIGGER = (
    " If the log has everyone who reached the feature, in both variants, `trigger: modelled` under "
    "`analysis` makes the launch effect more precise."
)


@dataclass(frozen=True)
class ExposureLog:
    """What a platform's exposure log says of each unit, and what in it could not be used."""

    saw_treatment: Bools
    saw_control: Bools
    unknown_ids: list[str]
    """The ids that the design does not know."""
    other_variants: Mapping[str, int]
    """By label, the rows whose variant is neither treatment nor control."""
    rows_without_id: int


def serving_checks(
    assignment: Assignment,
    log: ExposureLog,
    name_units: Callable[[Ints], list[str]],
    advice_on_dates: Callable[[], str],
    trigger: Trigger = "off",
) -> list[Check]:
    """Compare the exposure log with the assignment.

    `name_units` gives the ids of numbered units. `advice_on_dates` is asked for a sentence to add
    if a unit was served the wrong variant.
    """
    saw_treatment, saw_control, unknown_ids = log.saw_treatment, log.saw_control, log.unknown_ids
    exposed = (saw_treatment | saw_control) & assignment.taking_part
    got_both = saw_treatment & saw_control
    # A unit outside the experiment is meant to go untreated, so control is no fault there.
    got_wrong = np.where(assignment.variant == TREATMENT, saw_control, saw_treatment) & ~got_both
    unexposed = assignment.taking_part & ~exposed
    advice = advice_on_dates() if (got_wrong | got_both).any() else ""

    def misserving_check(name: str, faulty: Bools, what: str) -> Check:
        share = float(safe_divide(faulty.sum(), (saw_treatment | saw_control).sum()))
        message = f"{n_of(int(faulty.sum()), 'unit')} ({share:.2%} of those exposed) {what}."
        return Check(
            name=name,
            status="fail" if share > MAX_MISSERVED else "warn" if share else "pass",
            message=f"{message} {advice}" if share and advice else message,
            ids=name_units(np.flatnonzero(faulty)[:EXAMPLES]),
        )

    dilution = unexposed.sum() / assignment.taking_part.sum()
    is_diluted = dilution > MAX_UNEXPOSED and trigger == "off"
    return [
        misserving_check("served_as_assigned", got_wrong, "got a variant other than the one drawn"),
        misserving_check("served_one_variant", got_both, "got both variants"),
        _sample_ratio_check(assignment, exposed, trigger),
        Check(
            name="units_exposed",
            status="fail" if dilution == 1 else "warn" if is_diluted else "pass",
            message=(
                f"{n_of(int(unexposed.sum()), 'unit')} in the experiment ({dilution:.1%}) had no "
                "exposure. Analysis is by assignment, so they count, and dilute every effect."
                + (USE_THE_TRIGGER if is_diluted and dilution < 1 else "")
            ),
            ids=name_units(np.flatnonzero(unexposed)[:EXAMPLES]),
        ),
        Check(
            name="exposed_units_known",
            status="warn" if unknown_ids else "pass",
            message=f"The design does not know {n_of(len(unknown_ids), 'id')} of the exposure log.",
            ids=unknown_ids[:EXAMPLES],
        ),
        _usable_rows_check(log),
    ]


def _usable_rows_check(log: ExposureLog) -> Check:
    name, others, sentences = "exposure_rows_usable", log.other_variants, []
    if others:
        sentences.append(
            f"Left out {n_of(sum(others.values()), 'row')} of the exposure log whose variant is "
            f"neither treatment nor control ({preview(others)}). A flag that had not loaded logs "
            "such a default. If a label does mean a variant, list it under `treatment` or "
            "`control`."
        )
    if log.rows_without_id:
        sentences.append(f"Left out {n_of(log.rows_without_id, 'exposure')} with no id.")
    message = " ".join(sentences) or "Every exposure has an id and a known variant."
    return Check(name=name, status="warn" if others else "pass", message=message)


def _sample_ratio_check(assignment: Assignment, exposed: Bools, trigger: Trigger) -> Check:
    """Test for a sample ratio mismatch: a share of exposed units that differs between cells."""
    name, cure = "exposure_rates", "Check the platform's targeting and its logging."
    if finding := describe_one_sided(assignment, exposed):
        message = (
            f"The exposure log is one-sided. {finding} Log both variants, or remove `exposures`."
        )
        return Check(name=name, status="fail", message=message)
    counts = assignment.count_by_cell(exposed)
    p_empty = (1 - counts.sum() / assignment.cell_sizes.sum()) ** assignment.cell_sizes
    # One empty cell among many strata would hardly move the pooled comparison below.
    for stratum, arm, variant in np.argwhere((counts == 0) & (p_empty < EMPTY_CELL_P_VALUE)):
        place = f"the {VARIANTS[variant]} cell of the {ARMS[arm]} arm in stratum {stratum}"
        return Check(name=name, status="fail", message=f"No unit in {place} was exposed. {cure}")
    gaps = compare_cells(assignment, exposed.astype(float))
    worst = min(gaps, key=lambda comparison: gaps[comparison].p_value)
    p_value = min(holm([gap.p_value for gap in gaps.values()]))
    message = (
        f"The clearest gap in exposure rates is {100 * gaps[worst].value:+.1f} points ({worst}): "
        f"p = {p_value:.2g} after Holm's correction."
    )
    if trigger != "modelled":
        return p_value_check(name, p_value, message, cure)
    allowance = (
        "`trigger: modelled` allows for treatment's moving who is exposed, but not for lost rows."
    )
    check = p_value_check(name, p_value, message, f"{allowance} {cure}")
    return check.model_copy(update={"status": "warn"}) if check.status == "fail" else check
