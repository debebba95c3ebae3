"""The words for a result with one arm. It has no Δ′, so its headline is the launch effect."""

from interference_pipeline.inference.result import Effects, Interval, Result
from interference_pipeline.inference.verdicts import is_doubted
from interference_pipeline.report.blocks import Summary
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
    explanation = f"{describe_difference(result, effects)} {_interference(result, effects)}"
    if effects.table_launch:
        explanation += (
            f" For the table's units alone, expect {_sized(result, effects.table_launch)}."
        )
    is_clear = launch_answer(result) != "inconclusive" and not is_doubted(result)
    return Summary(
        "clear" if is_clear else "unsure",
        _headline(result, effects, metric),
        " ".join(
            filter(None, (explanation, describe_totals(result, effects), describe_shape(result)))
        ),
        _advice(result, effects),
    )


def _headline(result: Result, effects: Effects, metric: str) -> str:
    if not (launch := effects.launch):
        what = "Treating whole clusters" if is_by_cluster(result) else "An ordinary A/B test"
        if spans_zero(effects.lead):
            return f"{what} shows no clear change in {metric} {_bounds(result, effects.lead)}."
        return f"{what} shows a change in {metric} of {_sized(result, effects.lead)}."
    what = "launch to the table's units" if result.launch_to == "table" else "launch"
    if spans_zero(launch):
        return (
            f"The data does not show whether a {what} would raise or lower {metric} "
            f"{_bounds(result, launch)}."
        )
    verb = "may" if is_doubted(result) else "should"
    return f"A {what} {verb} move {metric} by {_sized(result, launch)}."


def _sized(result: Result, effect: Interval) -> str:
    share = "" if effect.relative is None else f", or {relative(effect)}"
    return f"about {point(effect)}{share} {_bounds(result, effect)}"


def _bounds(result: Result, effect: Interval) -> str:
    return f"({confidence_level(result.alpha)} interval {span(effect)})"


def describe_difference(result: Result, effects: Effects) -> str:
    if is_by_cluster(result):
        return f"Treated clusters differ from control ones by {with_relative(effects.lead)}."
    return f"An ordinary A/B test would report {with_relative(effects.lead)}."


def _interference(result: Result, effects: Effects) -> str:
    if result.verdict == "untestable":
        if effects.launch and not result.shape:
            return "The clusters hold nearly all of the graph's ties, so that is the launch effect."
        return result.problem or ""
    what = "Spillover between clusters" if is_by_cluster(result) else "Interference"
    evidence = (
        f"({test_names(result)[result.test]}, {p_equals(result.verdict_p_value, result.alpha)})"
    )
    if result.verdict == "detected":
        allowed = ", and the launch effect allows for it" if effects.launch else ""
        return f"{what} was detected {evidence}{allowed}."
    unseen = " The launch effect's interval allows for some that went unseen."
    return f"{what} was not detected {evidence}.{unseen if effects.launch else ''}"


def _advice(result: Result, effects: Effects) -> str:
    by_cluster, detected = is_by_cluster(result), result.verdict == "detected"
    if not effects.launch:
        if not by_cluster:
            return "This data gives no launch effect, so test this feature by cluster."
        return (
            "This difference holds the spillover within clusters, and misses what crosses between "
            "them. It is the launch effect only as far as little does."
        )
    needs_clusters = detected and not by_cluster
    if spans_zero(effects.launch) or (effects.table_launch and spans_zero(effects.table_launch)):
        return (
            "If all of the launch effect's interval leads to one decision, take it. Otherwise test "
            f"this feature again on more units{', by cluster' if needs_clusters else ''}."
        )
    plain = ", not on the plain difference" if detected else ""
    advice = f"Decide on the launch effect's interval{plain}."
    if is_doubted(result):
        advice = "The launch effect is the best guide that this data gives, but see the warnings."
    return f"{advice} Test this feature by cluster from now on." if needs_clusters else advice
