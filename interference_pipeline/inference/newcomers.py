"""Newcomers: units that were not in the graph, and whom the platform randomized by itself.

They are analyzed as an ordinary A/B test. Their ties are unknown, so no spillover is measured.
"""

from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Ints, safe_divide
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CONTROL, OUTSIDE, TREATMENT, UNIT_ARM
from interference_pipeline.inference.arm_comparison import require_variance
from interference_pipeline.inference.delta import plain_difference
from interference_pipeline.inference.intervals import Intervals
from interference_pipeline.inference.outcomes import Outcomes, Untestable, prepare_outcomes
from interference_pipeline.inference.result import TestedInterval
from interference_pipeline.inference.result_parts import Newcomers
from interference_pipeline.spec import Analysis

FEWEST = 30
"""With fewer newcomers in a variant, a skewed metric's interval would not hold."""


class NewcomerFit(NamedTuple):
    """Treatment less control among the newcomers, and who they are."""

    effect: TestedInterval | None
    summary: Newcomers


def newcomers_pair(variant: Ints, code: int) -> Assignment:
    """The newcomers of the control and of the variant with this code, drawn one by one."""
    codes = np.select([variant == CONTROL, variant == code], [CONTROL, TREATMENT], OUTSIDE)
    arm = np.where(codes == OUTSIDE, OUTSIDE, UNIT_ARM).astype(np.int8)
    units = np.arange(len(codes), dtype=np.int32)
    return Assignment(units, np.zeros_like(units), arm, codes.astype(np.int8))


def fit_newcomers(pair: Assignment, outcomes: Outcomes, analysis: Analysis) -> NewcomerFit:
    """Analyze the newcomers of a metric. `outcomes` are the graph's units', which hold theirs."""
    assert outcomes.newcomers
    theirs, sizes = outcomes.newcomers, np.bincount(pair.variant[pair.taking_part], minlength=2)
    own, of_graph = (np.abs(metric.during.magnitude).sum() for metric in (theirs, outcomes))
    summary = Newcomers(units=sizes.sum(), activity_share=float(safe_divide(own, own + of_graph)))
    try:
        if sizes.min() < FEWEST:
            raise Untestable("empty", f"A variant has fewer than {FEWEST} of them.")
        prepared = prepare_outcomes(theirs, pair, analysis.adjust)
        if prepared.has_few_events:
            raise Untestable("empty", "Too few of them have a value other than the usual one.")
        difference = plain_difference(pair.participants, prepared.y, prepared.x, "robust")
        require_variance(difference, prepared)
    except Untestable as reason:
        return NewcomerFit(None, summary.model_copy(update={"problem": str(reason)}))
    effect = Intervals.of(analysis, prepared.control_mean, difference).plain(difference)
    return NewcomerFit(effect, summary)
