"""The words for a result with one arm, which has no Δ′ and so leads with the launch effect."""

from interference_pipeline.inference.result import Effects, Interval, Result
from interference_pipeline.inference.verdicts import is_doubted
from interference_pipeline.report.blocks import Summary, Tone
from interference_pipeline.report.cannibalization import describe_totals
from interference_pipeline.report.formatting import (
    confidence_level,
    p_equals,
    point,
    relative,
    span,
    spans_zero,
    with_relative,
)
from interference_pipeline.report.labels import (
    describe_shape,
    is_by_cluster,
    launch_answer,
    test_names,
)


def advise_on_launch(result: Result, effects: Effects, metric: str) -> Summary:
    """The headline, explanation and advice, led by the launch effect."""
    explanation = f"{describe_difference(result, effects)} {_describe_verdict(result, effects)}"
    if effects.table_launch:
        size = _size_text(result, effects.table_launch)
        explanation += f" For the table's units alone, expect {size}."
    parts = explanation, describe_totals(result, effects), describe_shape(result)
    is_clear = launch_answer(result) != "inconclusive" and not is_doubted(result)
    tone: Tone = "clear" if is_clear else "unsure"
    headline = _headline(result, effects, metric)
    return Summary(tone, headline, " ".join(filter(None, parts)), _advice(result, effects))


def _headline(result: Result, effects: Effects, metric: str) -> str:
    if not (launch := effects.launch):
        what = "Treating whole clusters" if is_by_cluster(result) else "An ordinary A/B test"
        if spans_zero(effects.lead):
            bounds = _interval_text(result, effects.lead)
            return f"{what} shows no clear change in {metric} {bounds}."
        return f"{what} shows a change in {metric} of {_size_text(result, effects.lead)}."
    what = "launch to the table's units" if result.launch_to == "table" else "launch"
    if spans_zero(launch):
        bounds = _interval_text(result, launch)
        return f"The data does not show whether a {what} would raise or lower {metric} {bounds}."
    verb = "may" if is_doubted(result) else "should"
    return f"A {what} {verb} move {metric} by {_size_text(result, launch)}."


def _size_text(result: Result, effect: Interval) -> str:
    share = "" if effect.relative is None else f", or {relative(effect)}"
    return f"about {point(effect)}{share} {_interval_text(result, effect)}"


def _interval_text(result: Result, effect: Interval) -> str:
    return f"({confidence_level(result.alpha)} interval {span(effect)})"


def describe_difference(result: Result, effects: Effects) -> str:
    """A sentence on the plain difference."""
    if is_by_cluster(result):
        return f"Treated clusters differ from control ones by {with_relative(effects.lead)}."
    return f"An ordinary A/B test would report {with_relative(effects.lead)}."


def _describe_verdict(result: Result, effects: Effects) -> str:
    if result.verdict == "untestable":
        if effects.launch and not result.shape:
            return "The clusters hold nearly all of the graph's ties, so that is the launch effect."
        return result.problem or ""
    what = "Spillover between clusters" if is_by_cluster(result) else "Interference"
    test = test_names(result)[result.test]
    evidence = f"({test}, {p_equals(result.verdict_p_value, result.alpha)})"
    if result.verdict == "detected":
        allowance = ", and the launch effect allows for it" if effects.launch else ""
        return f"{what} was detected {evidence}{allowance}."
    caveat = " The launch effect's interval allows for some that went unseen."
    return f"{what} was not detected {evidence}.{caveat if effects.launch else ''}"


def _advice(result: Result, effects: Effects) -> str:
    by_cluster, is_detected = is_by_cluster(result), result.verdict == "detected"
    if not effects.launch:
        if not by_cluster:
            return "This data gives no launch effect, so test this feature by cluster."
        return (
            "This difference holds the spillover within clusters, and misses what crosses between "
            "them. It is the launch effect only as far as little does."
        )
    needs_clusters = is_detected and not by_cluster
    if spans_zero(effects.launch) or (effects.table_launch and spans_zero(effects.table_launch)):
        return (
            "If all of the launch effect's interval leads to one decision, take it. Otherwise test "
            f"this feature again on more units{', by cluster' if needs_clusters else ''}."
        )
    contrast = ", not on the plain difference" if is_detected else ""
    advice = f"Decide on the launch effect's interval{contrast}."
    if is_doubted(result):
        advice = "The launch effect is the best guide that this data gives, but see the warnings."
    return f"{advice} Test this feature by cluster from now on." if needs_clusters else advice
