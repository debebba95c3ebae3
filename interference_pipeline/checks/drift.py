"""Is the graph still the one that people interact along?"""

from interference_pipeline.graph.drift import Drift
from interference_pipeline.inference.result import Check

NAME, LEAST_RETAINED = "graph_is_current", 0.8


def drift_check(during: Drift | None, held_out: Drift | None) -> Check:
    """By the experiment's days or, if those cannot be measured, by days held out before it."""
    unmeasured = "The graph's source shows too little of the experiment's days to measure it there."
    if not (drift := during or held_out):
        message = f"{unmeasured} If it has changed, the spillover is understated."
        return Check(name=NAME, status="warn", message=message)
    lead = "In the experiment," if during else f"{unmeasured} On days held out before the start,"
    message = (
        f"{lead} clusters kept {drift.rho_c:.0%} of a typical unit's interactions, against "
        f"{drift.rho_c_before:.0%} in their graph."
    )
    if drift.retained >= LEAST_RETAINED:
        return Check(name=NAME, status="pass", message=message)
    message += (
        " A detection stands, but spillover along newer ties goes unseen, so the true launch "
        "effect may be much further from the ordinary result than is shown. A longer `graph.days` "
        "may help the next experiment."
    )
    return Check(name=NAME, status="warn", message=message)
