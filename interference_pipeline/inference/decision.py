"""Whether to ship: the rule on the launch effect, and the alarm for harm at an interim look.

`ship` needs the primary metric to improve and every guardrail to hold. Since all of them must pass,
each is tested at the full level, with no correction (an intersection-union test).
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import scipy

from interference_pipeline.choices import Better
from interference_pipeline.inference.result import (
    Blocker,
    Check,
    Decision,
    Interval,
    Result,
    main_rows,
)
from interference_pipeline.inference.verdicts import EARLY_ALARM_ALPHA, POWER, is_doubted
from interference_pipeline.record import Record

Outcome = Literal["passes", "fails", "unclear"]


class Goal(Record):
    """What is wanted of a metric. `spec.Metric` describes the fields."""

    better: Better = "higher"
    guardrail: float | None = None


class Headroom(NamedTuple):
    """How far an effect lies on the good side of a limit, with the ends of its interval."""

    low: float
    estimate: float
    high: float

    @property
    def outcome(self) -> Outcome:
        return "passes" if self.low > 0 else "fails" if self.high < 0 else "unclear"


def headroom(result: Result, effect: Interval, allowed_harm: float = 0) -> Headroom:
    """The headroom of one of the result's effects above a relative harm, or above no change."""
    shares = effect.relative_low, effect.relative, effect.relative_high
    values = [share for share in shares if share is not None]
    if not (values and allowed_harm):
        values = [effect.low, effect.estimate, effect.high]
        allowed_harm *= abs(result.control_mean or 0)
    sign = 1 if result.better == "higher" else -1
    return Headroom(*sorted(sign * value + allowed_harm for value in values))


def allowed_harms(results: Mapping[str, Result]) -> dict[str, float]:
    """The metrics that decide, with the relative harm allowed to each: none to the primary."""
    primary, *others = results
    return {primary: 0.0} | {name: harm for name in others if (harm := results[name].guardrail)}


def launches(result: Result) -> list[Interval]:
    """The launch effect; and that to a table's units, if it is not known who could be treated."""
    rows = main_rows(result.estimates)
    return [rows[name] for name in ("launch", "table_launch") if name in rows]


def failed_a_check(name: str, checks: Sequence[Check]) -> bool:
    """Whether a failed check bears on the metric. Its data then shows nothing, not even harm."""
    return any(check.status == "fail" and check.bears_on(name) for check in checks)


def with_decision(
    results: Mapping[str, Result], checks: Sequence[Check], *, has_graph: bool = True
) -> Result:
    """The first of these final results, which is the primary metric's, with the decision."""
    failed = [check for check in checks if check.status == "fail"]
    harms = allowed_harms(results)
    by_metric = [
        blocker
        for name, allowed_harm in harms.items()
        if not failed_a_check(name, checks)
        and (blocker := blocker_of(name, results[name], allowed_harm, has_graph=has_graph))
    ]
    blockers = [Blocker(kind="check_failed", name=check.name) for check in failed]
    blockers += [
        Blocker(kind="harms_newcomers", name=name)
        for name, allowed_harm in harms.items()
        if not failed_a_check(name, checks) and harms_newcomers(results[name], allowed_harm)
    ]
    blockers += by_metric
    blockers.sort(key=lambda blocker: blocker.kind != "harmed")
    decisions: dict[str, Decision] = {"harmed": "do_not_ship", "check_failed": "check_failed"}
    decision = decisions.get(blockers[0].kind, "inconclusive") if blockers else "ship"
    ordinary = None if failed else _ordinary_decision(results, harms)
    update = {"decision": decision, "blockers": blockers, "ordinary_decision": ordinary}
    return next(iter(results.values())).model_copy(update=update)


def blocker_of(
    name: str, result: Result, allowed_harm: float, *, has_graph: bool = True
) -> Blocker | None:
    """What keeps one metric from allowing a launch, if anything does."""
    if not (result.effects and (effects := launches(result))):
        lacks_graph = result.effects and not has_graph
        return Blocker(kind="no_graph" if lacks_graph else "no_launch_effect", name=name)
    launch, *others = (headroom(result, effect, allowed_harm) for effect in effects)
    if any(other.outcome != launch.outcome for other in others):
        return Blocker(kind="launches_differ", name=name)
    if launch.outcome == "fails":
        return Blocker(kind="harmed", name=name)
    if launch.outcome == "unclear":
        return Blocker(kind="unclear", name=name, size_to_settle=_size(launch, result.alpha))
    if _got_worse_in_ramp(result):
        return Blocker(kind="worse_in_ramp", name=name)
    return Blocker(kind="doubted", name=name) if is_unconfirmed(result, allowed_harm) else None


def harms_newcomers(result: Result, allowed_harm: float) -> bool:
    """Whether the newcomers' ordinary test clearly shows more than the allowed harm."""
    effect = main_rows(result.estimates).get("newcomers")
    return bool(effect and headroom(result, effect, allowed_harm).outcome == "fails")


def is_unconfirmed(result: Result, allowed_harm: float) -> bool:
    """Whether the launch effect's model is in doubt, and no cluster arm shows the same outcome.

    Clusters that were made for the wrong direction miss the spillover too, so they confirm nothing.
    """
    assert result.effects and result.effects.launch
    if has_wrong_direction(result):
        return True
    launch, clusters = result.effects.launch, result.effects.cluster
    outcome = headroom(result, launch, allowed_harm).outcome
    agrees = clusters and headroom(result, clusters, allowed_harm).outcome == outcome
    return is_doubted(result) and not agrees


def has_wrong_direction(result: Result) -> bool:
    """Whether spillover clearly runs against the direction that was stated."""
    return bool(result.shape and "wrong_direction" in result.shape.doubts)


def is_eroded(result: Result) -> bool:
    """Whether the spillover clearly works against the metric, by the most precise test of it."""
    if not (test := result.combined_test):
        return False
    return test.high < 0 if result.better == "higher" else test.low > 0


def _got_worse_in_ramp(result: Result) -> bool:
    """Whether the effect clearly changed for the worse from one phase to the next.

    The cluster arm cannot lift this doubt: what reaches everyone alike is the same in both arms.
    """
    phases = result.ramp.phases if result.ramp and result.ramp.moved else []
    return any(
        headroom(result, phase.change).estimate < 0
        for phase in phases
        if phase.change and phase.p_value is not None and phase.p_value <= result.alpha
    )


def _size(launch: Headroom, alpha: float) -> float | None:
    """The factor on the units at which an effect as estimated is told from its limit, with POWER.

    Standard errors are taken to shrink as 1/√n.
    """
    critical = scipy.special.ndtri(1 - alpha / 2)
    detectable = (launch.high - launch.low) / 2 * (1 + scipy.special.ndtri(POWER) / critical)
    return float((detectable / launch.estimate) ** 2) if launch.estimate else None


def _ordinary_decision(results: Mapping[str, Result], harms: dict[str, float]) -> Decision | None:
    """The decision of someone who takes the unit arm's effect for the launch effect."""
    primary = next(iter(results.values()))
    if "unit" not in primary.arms or not primary.effects:
        return None
    outcomes: set[Outcome] = set()
    for name, allowed_harm in harms.items():
        result = results[name]
        effect = result.effects and result.effects.unit
        outcomes.add(headroom(result, effect, allowed_harm).outcome if effect else "unclear")
    if "fails" in outcomes:
        return "do_not_ship"
    return "inconclusive" if "unclear" in outcomes else "ship"


def harm_alarms(
    results: Mapping[str, Result], early_alarm_level: float, checks: Sequence[Check] = ()
) -> Iterator[str]:
    """The names of the deciding metrics that an interim look shows to be clearly harmed.

    The looks share alpha/2, the level of one side of an interval, as they share the level of the
    alarm for interference. Each look's part is split evenly among the metrics. So by the union
    bound, alpha/2 is the largest chance of ever raising a false alarm.
    """
    harms = allowed_harms(results)
    share = early_alarm_level / EARLY_ALARM_ALPHA / len(harms)
    for name, allowed_harm in harms.items():
        result = results[name]
        if result.effects and result.effects.launch and not failed_a_check(name, checks):
            launch = headroom(result, result.effects.launch, allowed_harm)
            tails = [share * result.alpha / 2, result.alpha / 2]
            strict, usual = scipy.special.stdtrit(result.launch_df or float("inf"), tails)
            if launch.estimate + (launch.high - launch.estimate) * strict / usual < 0:
                yield name
