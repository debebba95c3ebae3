"""Is the graph still the one that people interact along?"""

from interference_pipeline.inference.result import Check
from interference_pipeline.networks.drift import Drift

NAME, LEAST_RETAINED, LEAST_COVERED = "graph_is_current", 0.8, 0.8
UNSEEN = (
    "A detection stands, but spillover along newer ties goes unseen, so the true launch effect may "
    "be much further from the ordinary result than is shown. A longer `graph.days` may help the "
    "next experiment."
)
UNSEEN_RIVALS = (
    "A detection stands, but the launch effect may allow for as little as that share of the "
    "cannibalization. A log with more rows, such as views in place of orders, or fewer and larger "
    "clusters with `unit_arm: 0`, may help the next experiment."
)


def drift_check(during: Drift | None, held_out: Drift | None, days: int) -> Check:
    """By the experiment's `days`. For ties that last, days held out before it will do."""
    if during and during.foreseen is not None:
        return _covering(_in_a_market(during.foreseen), during, days)
    if during:
        return _in_the_experiment(during, held_out, days)
    problem = "The graph's source shows too little of the experiment's days to measure it there."
    if not (held_out and held_out.ties_since):
        return _unmeasured(problem)
    lead = f"{problem} On days held out before the start,"
    return _compared(lead, held_out.rho_c, held_out.rho_c_before, "in their graph")


def _in_the_experiment(during: Drift, held_out: Drift | None, days: int) -> Check:
    lead = "In the experiment,"
    # Where repeats are dropped, clusters can keep far more of the interactions than of the edges.
    if held_out and held_out.rho_c > during.rho_c_before:
        check = _compared(lead, during.rho_c, held_out.rho_c, "on days held out before it")
    else:
        check = _compared(lead, during.rho_c, during.rho_c_before, "in their graph")
    return _covering(check, during, days)


def _in_a_market(foreseen: float) -> Check:
    """Clusters may hold while each unit's own rivals change, which the launch effect rests on."""
    message = (
        f"The log before the start foresaw {max(0, foreseen):.0%} of the units' exposure to "
        "treated rivals in the experiment."
    )
    if foreseen >= LEAST_RETAINED:
        return Check(name=NAME, status="pass", message=message)
    return Check(name=NAME, status="warn", message=f"{message} {UNSEEN_RIVALS}")


def _covering(check: Check, during: Drift, days: int) -> Check:
    covered = (during.last_day - during.first_day).days + 1
    if check.status == "pass" and covered < LEAST_COVERED * days:
        return _unmeasured(
            f"The graph's source covers only {covered} of the experiment's {days} days so far."
        )
    return check


def _compared(lead: str, now: float, before: float, when: str) -> Check:
    message = (
        f"{lead} clusters kept {now:.0%} of a typical unit's interactions, against {before:.0%} "
        f"{when}."
    )
    if now >= LEAST_RETAINED * before:
        return Check(name=NAME, status="pass", message=message)
    return Check(name=NAME, status="warn", message=f"{message} {UNSEEN}")


def _unmeasured(problem: str) -> Check:
    cure = "If it has gone stale, the spillover is understated. Bring the source up to date."
    return Check(name=NAME, status="warn", message=f"{problem} {cure}")
