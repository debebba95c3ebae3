"""From p-values to verdicts, over several metrics and looks; and from verdicts to conclusions."""

from collections.abc import Sequence
from typing import TypeVar

import scipy

from interference_pipeline.inference.estimate import holm
from interference_pipeline.inference.result import (
    Check,
    Conclusion,
    Interval,
    Result,
    Verdict,
    main_rows,
)
from interference_pipeline.inference.result_parts import Segment, Segmentation, Slope, Trend

EARLY_ALARM_ALPHA = 0.001
STRONG_EVIDENCE = 0.01
"""Any test of interference with a p-value under this rules out the conclusion close_enough."""
POWER = 0.8
Tested = TypeVar("Tested", Segment, Segmentation, Slope, Trend)


def early_alarm_level(look: int, planned_days: int) -> float:
    """The alpha spending rule: look k, counted from 1, gets 0.001·L/((L + k − 1)(L + k)).

    L is the number of planned days. The series sums to 0.001, which bounds the rate of false alarms
    however many looks there are, and however they are correlated.
    """
    return EARLY_ALARM_ALPHA * planned_days / ((planned_days + look - 1) * (planned_days + look))


def verdict_of(p_value: float | None, alpha: float) -> Verdict:
    """The verdict that a p-value gives at this significance level, before any correction."""
    if p_value is None:
        return "untestable"
    return "detected" if p_value <= alpha else "not_detected"


def correct_for_multiplicity(
    results: dict[str, Result], alarm_level: float | None = None, checks: Sequence[Check] = ()
) -> dict[str, Result]:
    """Set the verdicts and conclusions, with Holm's correction for all but the primary metric.

    With an `alarm_level` the look is interim: no metric has a verdict, but the primary may raise an
    early alarm. `checks` are the experiment's, which bear on the conclusions.
    """
    primary = next(iter(results))
    p_values = _holm_except_primary({name: r.verdict_p_value for name, r in results.items()})
    ramps = {name: r.ramp.p_value if r.ramp else None for name, r in results.items()}
    ramp_p_values = _holm_except_primary(ramps)

    def with_verdict(name: str, result: Result) -> Result:
        p_value = p_values.get(name)
        verdict = verdict_of(p_value, result.alpha)
        if alarm_level is not None:
            alarm = name == primary and verdict_of(p_value, alarm_level) == "detected"
            verdict = "early_alarm" if alarm else "interim"
        update: dict[str, object] = {"verdict": verdict, "verdict_p_value": p_value}
        if result.ramp and name in ramp_p_values:
            moved = ramp_p_values[name] <= result.alpha if alarm_level is None else None
            changes = {"p_value": ramp_p_values[name], "moved": moved}
            update["ramp"] = result.ramp.model_copy(update=changes)
        metric_checks = [check for check in checks if check.bears_on(name)]
        secondaries = 1 if name == primary else len(results) - 1
        result = with_findings_on_parts(result, secondaries, is_final=alarm_level is None)
        return with_conclusion(result.model_copy(update=update), metric_checks)

    return {name: with_verdict(name, r) if r.effects else r for name, r in results.items()}


def with_findings_on_parts(result: Result, metrics: int = 1, *, is_final: bool = True) -> Result:
    """The result, with whether its effects move and its segments differ.

    Those tests get Bonferroni's correction for so many `metrics`. An interim look has no findings.
    """

    def corrected(test: Tested, finding: str | None = None, **parts: object) -> Tested:
        if test.p_value is None:
            return test
        update = {"p_value": (p_value := min(1.0, metrics * test.p_value)), **parts}
        update |= {finding: p_value <= result.alpha if is_final else None} if finding else {}
        return test.model_copy(update=update)

    if trend := result.trend:
        slopes = {name: corrected(slope) for name, slope in trend.slopes.items()}
        trend = corrected(trend, "moving", slopes=slopes)
    segments = [
        corrected(test, "differs", segments=list(map(corrected, test.segments)))
        for test in result.segments
    ]
    return result.model_copy(update={"trend": trend, "segments": segments})


def _holm_except_primary(p_values: dict[str, float | None]) -> dict[str, float]:
    by_metric = {name: p_value for name, p_value in p_values.items() if p_value is not None}
    secondary = {name: by_metric[name] for name in list(p_values)[1:] if name in by_metric}
    return by_metric | dict(zip(secondary, holm(list(secondary.values())), strict=True))


def tolerated_bias(tolerance: float | None, control_mean: float, plain_difference: float) -> float:
    """The largest bias of the ordinary test that would not matter, in the metric's units."""
    if tolerance is not None:
        return tolerance * abs(control_mean)
    return max(0.01 * abs(control_mean), abs(plain_difference) / 2)


def with_conclusion(result: Result, checks: Sequence[Check] = ()) -> Result:
    """The result with the conclusion that its verdict, its own checks and these `checks` give."""
    conclusion = _conclusion(result, [*result.checks, *checks])
    size = _size_to_settle(result) if conclusion == "inconclusive" else None
    return result.model_copy(update={"conclusion": conclusion, "size_to_settle": size})


def is_doubted(result: Result) -> bool:
    """Whether there is a reason not to trust the launch effect's interval."""
    return bool((result.shape and result.shape.doubts) or (result.ramp and result.ramp.moved))


def strongest_evidence(result: Result) -> tuple[str, float] | None:
    """The name and p-value of the clearest test of interference, if under STRONG_EVIDENCE."""
    tests = {"neighbour": result.neighbour_test, "combined": result.combined_test}
    p_values = {name: test.p_value for name, test in tests.items() if test}
    if result.p_value is not None:
        p_values["delta"] = result.p_value
    clearest = min(p_values.items(), key=lambda item: item[1], default=None)
    return clearest if clearest and clearest[1] < STRONG_EVIDENCE else None


def biases(result: Result) -> list[Interval]:
    """The ordinary test's bias against each launch effect that the result has."""
    rows = main_rows(result.estimates)
    return [rows[name] for name in ("bias", "table_bias") if name in rows]


def _conclusion(result: Result, checks: Sequence[Check]) -> Conclusion | None:
    if not result.effects or result.verdict in ("interim", "early_alarm"):
        return None
    if any(check.status == "fail" for check in checks):
        return "check_failed"
    if result.verdict == "untestable":
        return None
    if result.verdict == "detected":
        return "biased"
    intervals, limit = biases(result), result.tolerated_error or 0
    is_small = intervals and all(-limit <= bias.low and bias.high <= limit for bias in intervals)
    has_doubts = strongest_evidence(result) or is_doubted(result)
    return "close_enough" if is_small and not has_doubts else "inconclusive"


def _size_to_settle(result: Result) -> float | None:
    """The factor by which the sample must grow for a conclusive result; or None.

    Standard errors are taken to shrink as 1/√n.
    """
    intervals, limit = biases(result), result.tolerated_error
    if not (intervals and limit):
        return None
    widest = max(intervals, key=lambda bias: max(-bias.low, bias.high))
    margin = (widest.high - widest.low) / 2
    # The size at which an equivalence test has POWER, if the true bias is 0.
    size = ((margin + scipy.special.ndtri((1 + POWER) / 2) * widest.std_error) / limit) ** 2
    if size <= 1 and abs(gap := abs(widest.estimate) - limit) < margin:
        # That size is reached, but the bias is near the tolerance. This size tells the two apart.
        needed_gap = margin + scipy.special.ndtri(POWER) * widest.std_error
        size = (needed_gap / max(abs(gap), widest.std_error / 2)) ** 2
    return float(size) if size > 1 else None
