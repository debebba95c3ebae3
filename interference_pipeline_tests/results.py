"""Results that are written by hand, for the tests of decisions and of their words."""

import datetime as dt

from interference_pipeline.inference.result import (
    Check,
    Effects,
    Interval,
    PhaseEffect,
    Ramp,
    Result,
    Shape,
)
from interference_pipeline.inference.verdicts import with_conclusion

FAILED = Check(name="c", status="fail", message=f"{'Long finding ' * 6}of fourteen. And a cure.")


def interval(ends, mean=10, in_percent=True):
    """From its two ends as shares of the mean."""
    low, high = ends
    shares = {"relative": (low + high) / 2, "relative_low": low, "relative_high": high}
    estimate, low, high = (abs(mean) * share for share in shares.values())
    std_error = (high - low) / 2 / 1.96
    return Interval(
        estimate=estimate, std_error=std_error, low=low, high=high, **shares if in_percent else {}
    )


def metric(launch, unit=(0.02, 0.04), cluster=None, table_launch=None, doubts=(), **fields):
    """A final result from the ends of its intervals. Without a `launch` it has no data."""
    mean, in_percent = fields.pop("mean", 10), fields.pop("in_percent", True)
    usual = {
        "test": "combined", "alpha": 0.05, "method": "robust", "adjust": "none", "units": 100,
        "clusters": 10, "arms": ["unit", "cluster"] if unit else ["cluster"],
    }  # fmt: skip
    if launch is None:
        return Result(**usual, verdict="untestable", status="empty", problem="It is 0.", **fields)
    ends = {"launch": launch, "unit": unit, "cluster": cluster, "table_launch": table_launch}
    ends |= {"bias": (-0.05, 0.05), "spillover": (-0.05, 0.05)}
    effects = {name: interval(e, mean, in_percent) for name, e in ends.items() if e is not None}
    usual |= {
        "verdict": "not_detected", "verdict_p_value": 0.5, "effects": Effects(**effects),
        "control_mean": mean, "untreated_mean": mean,
        "shape": Shape(patterns=[], doubts=doubts, points=[], control_curve=[], treatment_curve=[]),
    }  # fmt: skip
    return with_conclusion(Result(**usual | fields))


def moved_ramp(sign):
    day, change = dt.date(2026, 1, 1), interval(sorted([0.01 * sign, 0.03 * sign]))
    phase = PhaseEffect(
        experiment="a", first_day=day, last_day=day, treated_share=0.1, units=9, effect=None
    )
    second = phase.model_copy(update={"change": change, "p_value": 0.001, "units": 99})
    return Ramp(phases=[phase, second], p_value=0.001, moved=True)
