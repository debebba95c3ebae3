"""Was the experiment served as it was drawn, with no sample ratio mismatch?"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools, Ints, safe_divide
from interference_pipeline.checks.balance import compare_cells
from interference_pipeline.checks.grading import p_value_check
from interference_pipeline.checks.triggers import describe_one_sided
from interference_pipeline.choices import Trigger
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import ARMS, CONTROL, VARIANTS
from interference_pipeline.errors import n_of, preview
from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.result import Check
from interference_pipeline.spec import MAX_VARIANTS

MAX_MISSERVED = 0.01
MAX_UNEXPOSED = 0.5
EMPTY_CELL_P_VALUE = 1e-6
EXAMPLES = 10
"""The most ids that a check lists."""
USE_THE_TRIGGER = (
    " If the log has everyone who reached the feature, in both variants, `trigger: modelled` under "
    "`analysis` makes the launch effect more precise."
)
ANALYZE_NEWCOMERS = (
    " If they are newcomers whom the platform randomized, `newcomers: true` under `analysis` "
    "analyzes them."
)


@dataclass(frozen=True)
class ExposureLog:
    """What a platform's exposure log says of each unit, and what in it could not be used."""

    saw: Bools
    """By variant and unit: whether the unit was served the variant."""
    unknown_ids: list[str]
    """The ids that the design does not know."""
    unknown_saw: Bools
    """By variant and unknown id, the same as `saw`."""
    other_variants: Mapping[str, int]
    """By label, the rows whose variant is none of the design's."""
    rows_without_id: int


def serving_checks(
    assignment: Assignment,
    log: ExposureLog,
    name_units: Callable[[Ints], list[str]],
    advice_on_dates: Callable[[], str],
    trigger: Trigger = "off",
    *,
    has_newcomers: bool = False,
) -> list[Check]:
    """Compare the exposure log with the assignment.

    `name_units` gives the ids of numbered units. `advice_on_dates` is asked for a sentence to add
    if a unit was served the wrong variant. With `has_newcomers`, unknown ids are no fault.
    """
    in_log, unknown_ids = log.saw.any(axis=0), log.unknown_ids
    exposed, got_both = in_log & assignment.taking_part, log.saw.sum(axis=0) > 1
    # A unit outside the experiment is meant to go untreated, so control is no fault there.
    got_own = log.saw[np.maximum(CONTROL, assignment.variant), np.arange(assignment.units)]
    got_wrong = in_log & ~got_own & ~got_both
    both = "both variants" if len(assignment.variants) == 2 else "more than one variant"
    unknown = f"The design does not know {n_of(len(unknown_ids), 'id')} of the exposure log."
    if unknown_ids:
        unknown += " They are analyzed as newcomers." if has_newcomers else ANALYZE_NEWCOMERS
    unexposed = assignment.taking_part & ~exposed
    advice = advice_on_dates() if (got_wrong | got_both).any() else ""

    def misserving_check(name: str, faulty: Bools, what: str) -> Check:
        share = float(safe_divide(faulty.sum(), in_log.sum()))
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
        misserving_check("served_one_variant", got_both, f"got {both}"),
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
            status="warn" if unknown_ids and not has_newcomers else "pass",
            message=unknown,
            ids=unknown_ids[:EXAMPLES],
        ),
        _usable_rows_check(log, assignment.variants),
    ]


def _usable_rows_check(log: ExposureLog, variants: Sequence[str]) -> Check:
    name, others, sentences = "exposure_rows_usable", log.other_variants, []
    none, keys = "neither treatment nor control", "`treatment` or `control`"
    if tuple(variants) != VARIANTS:
        none, keys = f"none of {preview(variants, MAX_VARIANTS)}", "`exposures.variants`"
    if others:
        sentences.append(
            f"Left out {n_of(sum(others.values()), 'row')} of the exposure log whose variant is "
            f"{none} ({preview(others)}). A flag that had not loaded logs such a default. If a "
            f"label does mean a variant, list it under {keys}."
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
        place = (
            f"the {assignment.variants[variant]} cell of the {ARMS[arm]} arm in stratum {stratum}"
        )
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
