"""What a result means for a decision: can one go by the ordinary A/B test?"""

from collections.abc import Sequence

import scipy

from interference_pipeline.inference.result import (
    Check,
    Conclusion,
    Interval,
    Result,
    main_rows,
)

STRONG = 0.01
"""A test other than the verdict's is heeded if its p-value is under this."""
POWER = 0.8


def tolerated_error(tolerance: float | None, control_mean: float, lead_effect: float) -> float:
    """The largest bias of the ordinary test that would not matter, in the metric's units."""
    if tolerance is not None:
        return tolerance * abs(control_mean)
    return max(0.01 * abs(control_mean), abs(lead_effect) / 2)


def with_conclusion(result: Result, checks: Sequence[Check] = ()) -> Result:
    """The result with the conclusion that its verdict, its own checks and these `checks` give."""
    conclusion = _conclusion(result, [*result.checks, *checks])
    size = _size_to_settle(result) if conclusion == "inconclusive" else None
    return result.model_copy(update={"conclusion": conclusion, "size_to_settle": size})


def is_doubted(result: Result) -> bool:
    """Whether there is a reason not to trust the launch effect's interval."""
    return bool((result.shape and result.shape.doubts) or (result.ramp and result.ramp.moved))


def strongest_evidence(result: Result) -> tuple[str, float] | None:
    """The name and p-value of the test that shows interference most clearly, if that is strong."""
    tests = {"neighbour": result.neighbour_test, "combined": result.combined_test}
    p_values = {name: test.p_value for name, test in tests.items() if test}
    if result.p_value is not None:
        p_values["delta"] = result.p_value
    clearest = min(p_values.items(), key=lambda found: found[1], default=None)
    return clearest if clearest and clearest[1] < STRONG else None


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
    errors, tolerated = biases(result), result.tolerated_error or 0
    ruled_out = bool(errors) and all(-tolerated <= e.low and e.high <= tolerated for e in errors)
    doubted = strongest_evidence(result) or is_doubted(result)
    return "close_enough" if ruled_out and not doubted else "inconclusive"


def _size_to_settle(result: Result) -> float | None:
    """How many times the units would settle it. Errors shrink with the root of their number."""
    errors, tolerated = biases(result), result.tolerated_error
    if not (errors and tolerated):
        return None
    widest = max(errors, key=lambda error: max(-error.low, error.high))
    margin = (widest.high - widest.low) / 2
    # To rule the tolerated error out on both sides, with POWER, if there is truly none.
    size = ((margin + scipy.special.ndtri((1 + POWER) / 2) * widest.std_error) / tolerated) ** 2
    if size <= 1 and abs(gap := abs(widest.estimate) - tolerated) < margin:
        # It is large enough for that, but its estimate lies near the line. To tell on which side:
        reach = margin + scipy.special.ndtri(POWER) * widest.std_error
        size = (reach / max(abs(gap), widest.std_error / 2)) ** 2
    return float(size) if size > 1 else None
