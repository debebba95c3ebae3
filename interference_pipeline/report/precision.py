"""The words for what made the estimates more precise: the covariates, and who triggered."""

from interference_pipeline.errors import preview
from interference_pipeline.inference.result import Interval, Result
from interference_pipeline.report.formatting import half_width, point, rounded, span


def describe_covariates(result: Result) -> str:
    """A sentence on how much variance the covariates removed; empty without covariates."""
    if not (reduction := result.variance_reduction):
        return ""
    removed, by_baseline = reduction.removed, reduction.by_baseline
    opening = f"The covariates ({preview(reduction.covariates, 6)})"
    if not removed:
        return f"{opening} removed none of the outcome's variance."
    if removed == by_baseline:
        return (
            f"{opening} predicted no better than the baseline, so only the baseline was used. It "
            f"removed {removed:.0%} of the outcome's variance."
        )
    if by_baseline is None:
        return f"{opening} removed {removed:.0%} of the outcome's variance."
    return (
        f"{opening} and the baseline removed {removed:.0%} of the outcome's variance, and the "
        f"baseline alone {by_baseline:.0%}. That is worth "
        f"{(1 - by_baseline) / max(1e-6, 1 - removed):.2f} times the units in an ordinary A/B "
        "test."
    )


def describe_trigger(result: Result) -> str:
    """A few sentences on who triggered, and on the effects that follow; empty if not known."""
    if not (result.triggering and result.effects):
        return ""
    effects, triggering = result.effects, result.triggering
    sentences = [
        f"Triggered: {triggering.units:,} units ({triggering.rate:.1%}) reached the feature."
    ]
    if effect := effects.launch_per_triggered:
        sentences.append(
            f"The launch effect per triggered unit is {point(effect)} ({span(effect)}), counting "
            "the spillover onto the others."
        )
    if rate := effects.trigger_rate:
        use = "allows for" if triggering.mode == "modelled" else "leaves out"
        sentences.append(
            f"The estimated change in the trigger rate is {_points(rate)}, which the launch effect "
            f"{use}."
        )
    return " ".join(sentences)


def fixed_trigger_warnings(result: Result) -> list[str]:
    """Under `trigger: fixed`, what the launch effect rests on."""
    rate = result.effects and result.effects.trigger_rate
    if not (rate and result.triggering and result.triggering.mode == "fixed"):
        return []
    largest = max(-rate.low, rate.high) / result.triggering.rate
    return [
        "The launch effect rests on your claim (`trigger: fixed`) that treatment cannot change who "
        f"reaches the feature. The data allows a change of up to {largest:.0%} in their number, "
        "and even a small one biases the effect. `trigger: modelled` does without the claim."
    ]


def _points(rate: Interval) -> str:
    """A change in a rate with its interval, in percentage points."""
    margin = 100 * half_width(rate)
    estimate, low, high = (
        rounded(100 * v, margin, signed=True) for v in (rate.estimate, rate.low, rate.high)
    )
    return f"{estimate} points ({low} to {high})"
