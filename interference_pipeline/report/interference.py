"""The words for the test of interference, which claim no more than its conclusion."""

from interference_pipeline.errors import quoted
from interference_pipeline.inference.result import Effects, Result
from interference_pipeline.inference.verdicts import biases, is_doubted, strongest_evidence
from interference_pipeline.report.formatting import (
    confidence_level,
    half_width,
    p_equals,
    percent,
    round_up,
    rounded,
    span,
    spans_zero,
    spillover_point,
)
from interference_pipeline.report.labels import (
    is_by_cluster,
    is_interim,
    spillover_test,
    test_names,
    wording_of,
)
from interference_pipeline.report.percentages import denominator
from interference_pipeline.report.result_tables import rule_p_value, tested_span

HOPELESS_SIZE = 100
"""Beyond this many times the units, more units are no longer advised as the cure."""


def verdict_sentence(result: Result, metric: str) -> str:
    """The verdict on interference, with its test and p-value."""
    what = "Spillover between clusters" if is_by_cluster(result) else "Interference"
    if result.verdict == "untestable":
        return f"{what} could not be tested."
    if result.verdict == "interim":
        return "There is no verdict on interference yet."
    if result.verdict == "early_alarm":
        return f"Early alarm: there are strong signs of interference in {quoted(metric)}."
    found = "detected" if result.verdict == "detected" else "was not detected"
    evidence = (
        f"{test_names(result)[result.test]}, {p_equals(result.verdict_p_value, result.alpha)}"
    )
    return f"{what} {found} in {quoted(metric)} ({evidence})."


def conclusion_sentence(result: Result) -> str:
    """What the verdict means for an ordinary A/B test, in a few words; empty if nothing."""
    if not result.effects or result.conclusion in (None, "check_failed"):
        return ""
    if result.conclusion == "inconclusive":
        return "Some may have gone unseen."
    if is_by_cluster(result):
        return "The launch effect allows for it." if result.conclusion == "biased" else ""
    if result.conclusion == "close_enough":
        return "An ordinary A/B test is close enough."
    return f"An ordinary A/B test {_direction_of_bias(result.effects)}."


def _direction_of_bias(effects: Effects) -> str:
    launch, lead = effects.launch, effects.lead
    if not (launch and effects.bias) or spans_zero(effects.bias):
        return "is biased here"
    if launch.estimate * lead.estimate < 0 and not (spans_zero(launch) or spans_zero(lead)):
        return "has the wrong sign"
    return f"{'over' if abs(lead.estimate) > abs(launch.estimate) else 'under'}states the effect"


def describe_bias(result: Result) -> str:
    """How wrong the ordinary test could be, where no interference was detected; or else empty."""
    if result.verdict == "untestable" and result.effects:
        if result.effects.launch and not result.shape:
            return "The clusters hold nearly all ties, so their difference is the launch effect."
        return result.problem or ""
    if result.verdict != "not_detected" or not result.effects or is_by_cluster(result):
        return ""
    text = _describe_bound(result, result.effects)
    if result.conclusion == "close_enough":
        return f"An ordinary A/B test is close enough. {text}"
    if result.conclusion == "inconclusive":
        cure = _what_would_settle_the_bias(result, result.effects)
        return (
            f"It is still open whether an ordinary A/B test can be trusted. {text} {cure}".strip()
        )
    return text


def _describe_bound(result: Result, effects: Effects) -> str:
    confidence = f"With {confidence_level(result.alpha)} confidence"
    if not (intervals := biases(result)):
        size = effects.delta or effects.spillover
        assert size
        what = "a gap between the arms (Δ′)" if effects.delta else "a linear spillover"
        return (
            f"{confidence}, the data rules out {what} outside {span(size)}. "
            "That does not bound the ordinary test's error, which can be far larger."
        )
    widest = max(intervals, key=lambda bias: max(-bias.low, bias.high))
    limit = rounded(max(-widest.low, widest.high), half_width(widest))
    premise = wording_of(result).fit_premise
    if not result.shape:
        premise = f"outcomes move in step with the treated share of {wording_of(result).neighbours}"
    text = f"{confidence}, the ordinary test is off by at most {limit}, if {premise}."
    if result.tolerated_error is None:
        return text
    tolerance = rounded(result.tolerated_error, min(half_width(widest), result.tolerated_error))
    if mean := denominator(result):
        share = result.tolerated_error / mean
        tolerance += f" ({percent(share, share)})"
    return f"{text} An error of up to {tolerance} is tolerated."


def _what_would_settle_the_bias(result: Result, effects: Effects) -> str:
    if evidence := strongest_evidence(result):
        return (
            f"The {test_names(result)[evidence[0]]} points strongly to interference "
            f"({p_equals(evidence[1])}), so do not rely on an ordinary test."
        )
    if not effects.bias:
        cure = "Test by cluster" if effects.spillover or result.neighbour_test else "Give the graph"
        return f"{cure} to bound that error."
    steps = []
    if size := result.size_to_settle:
        steps.append(f"It would take about {round_up(size)} times the units to settle that.")
        if size > HOPELESS_SIZE:
            steps.append("So find a steadier metric, or set the `tolerance` that you really need.")
    elif not result.tolerated_error:
        steps.append("The control mean is 0, so no `tolerance` allows any error. Leave it unset.")
    elif not is_doubted(result):
        steps.append("By the launch effect, the error is larger than is tolerated.")
    if is_doubted(result):
        steps.append("More units alone may not be enough: see the warnings.")
    return " ".join(steps)


def second_opinion(result: Result) -> str:
    """What the test that does not give the verdict says; empty if there is no such test."""
    other = "combined" if result.test == "delta" else "delta"
    has_two = result.neighbour_test or result.combined_test != result.delta_test
    if not (test := spillover_test(result, other)) or not has_two:
        return ""
    evidence = tested_span(result, test)
    if not is_interim(result):
        evidence += f", {p_equals(rule_p_value(result, test), result.alpha)}"
    name, size = test_names(result)[other], spillover_point(test)
    return f"Second opinion: the {name} puts the spillover γ at {size} ({evidence})."
