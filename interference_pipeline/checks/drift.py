"""Is the network still the one that people interact along?"""

from interference_pipeline.inference.result import Check
from interference_pipeline.networks.base import NetworkKind
from interference_pipeline.networks.drift import judge_cohesion
from interference_pipeline.networks.stats import Drift

NAME, MIN_COVERED = "graph_is_current", 0.8
CURE = "If it has gone stale, the spillover is understated. Bring the source up to date."


def drift_check(
    kind: NetworkKind, during: Drift | None, held_out: Drift | None, days: int
) -> Check:
    """Judge the drift `during` the experiment, which has run for so many `days`.

    For lasting ties, such as friendships, drift on the held-out days is used when the log does not
    cover the experiment.
    """
    problem = "The graph's source shows too little of the experiment's days to measure it there."
    holds, message = False, f"{problem} {CURE}"
    if during:
        holds, message = kind.judge_drift(during, held_out)
        span = (during.last_day - during.first_day).days + 1
        if holds and span < MIN_COVERED * days:
            problem = f"The graph's source covers only {span} of the experiment's {days} days"
            holds, message = False, f"{problem} so far. {CURE}"
    elif held_out and held_out.ties_since:
        opening = f"{problem} On days held out before the start,"
        before = held_out.rho_c_before
        holds, message = judge_cohesion(opening, held_out.rho_c, before, "in their graph")
    return Check(name=NAME, status="pass" if holds else "warn", message=message)
