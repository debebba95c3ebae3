"""A result's headline, explanation and advice, which claim no more than its conclusion."""

from dataclasses import replace

from interference_pipeline.errors import n_of
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Effects, Interval, Result
from interference_pipeline.inference.verdicts import biases, strongest_evidence
from interference_pipeline.report.blocks import Summary
from interference_pipeline.report.cannibalization import describe_totals
from interference_pipeline.report.formatting import (
    confidence_level,
    half_width,
    p_equals,
    percent,
    point,
    round_up,
    rounded,
    span,
    spans_zero,
    with_relative,
)
from interference_pipeline.report.labels import (
    describe_shape,
    has_one_arm,
    is_by_cluster,
    is_interim,
    test_names,
    wording_of,
)
from interference_pipeline.report.launch_advice import advise_on_launch, describe_difference
from interference_pipeline.report.ramp import with_ramp

HOPELESS_SIZE = 100
"""Beyond this many times the units, more units are no longer advised as the cure."""


def advise(result: Result, metric: str, look: Look | None) -> Summary:
    """The headline, explanation and advice for a metric's result, at a `look` or from a table."""
    summary = with_ramp(_by_conclusion(result, metric, look), result, metric)
    if not (result.shape and "graph_drifted" in result.shape.doubts):
        return summary
    caution = (
        f"But {wording_of(result).may_be_stale}, and then a launch can be further from the plain "
        "difference than these figures say."
    )
    return replace(summary, explanation=f"{summary.explanation} {caution}")


def _by_conclusion(result: Result, metric: str, look: Look | None) -> Summary:
    """The summary that the result's verdict and conclusion call for, before any ramp or drift."""
    if not (effects := result.effects):
        headline = f"{metric} cannot be tested ({result.status})."
        advice = "Mend that, and analyze again. This says nothing about interference either way."
        return Summary("trouble", headline, result.problem or "", advice)
    if look and is_interim(result):
        return _interim_summary(result, effects, metric, look)
    # One arm leads with the launch effect, except in a table of an ordinary test: whoever
    # analyzes such a table is screening it for interference, and wants the verdict.
    if is_by_cluster(result) or (look and has_one_arm(result)):
        return advise_on_launch(result, effects, metric)
    test = test_names(result)[result.test]
    evidence = f"in {metric} ({test}, {p_equals(result.verdict_p_value, result.alpha)})."
    if result.verdict == "detected":
        advice = f"Do not go by the ordinary A/B result. {_better_guide(result, effects)}"
        headline = f"Interference detected {evidence}"
        return Summary("detected", headline, _describe_effects(result, effects), advice)
    headline, bound = f"Interference was not detected {evidence}", _describe_bound(result, effects)
    if result.conclusion == "close_enough":
        advice = "Go by the ordinary A/B result."
        if spans_zero(effects.lead) or (effects.launch and spans_zero(effects.launch)):
            advice += " Mind that the data does not show a launch to move this metric either way."
        return Summary("clear", f"Close enough. {headline}", bound, advice)
    if result.conclusion == "inconclusive":
        advice = _inconclusive_advice(result, effects)
        return Summary("unsure", f"Inconclusive. {headline}", bound, advice)
    advice = "An earlier method made this result, and drew no conclusion. Analyze it again."
    return Summary("unsure", headline, bound, advice)


def _interim_summary(result: Result, effects: Effects, metric: str, look: Look) -> Summary:
    progress = f"{look.days} of {n_of(look.planned_days, 'day')}"
    if result.verdict == "early_alarm":
        headline = f"Early alarm: strong signs of interference in {metric} after {progress}."
        guide = "the ordinary A/B result"
        if is_by_cluster(result):
            guide = "the clusters' plain difference"
        advice = f"Expect {guide} to mislead. Keep running to learn by how much."
        return Summary("detected", headline, _describe_effects(result, effects), advice)
    sizes = {"the spillover": effects.spillover, "Δ′": effects.delta}
    if has_one_arm(result):
        sizes = {"the launch effect": effects.launch, "the plain difference": effects.lead}
    what, size = next((what, size) for what, size in sizes.items() if size)
    return Summary(
        "waiting",
        f"No verdict yet on {metric}, after {progress}.",
        f"So far {what} is {point(size)} ({confidence_level(result.alpha)} interval {span(size)}). "
        f"The verdict waits for {look.waiting_for}.",
        "Keep the experiment running. Stopping on an interim estimate would raise false alarms.",
    )


def _describe_effects(result: Result, effects: Effects) -> str:
    """Sentences on the plain difference and, where there is one, the launch effect."""
    text = describe_difference(result, effects)
    if effects.launch:
        whom = "the table's units" if result.launch_to == "table" else "everyone"
        text += f" A launch to {whom} should give {_estimate_and_span(effects.launch)}"
        if effects.table_launch:
            text += f"; to the table's units alone, {_estimate_and_span(effects.table_launch)}"
        parts = f"{text}.", describe_totals(result, effects), describe_shape(result)
        return " ".join(filter(None, parts))
    if effects.cluster and not has_one_arm(result):
        text += f" Treating whole clusters gives {with_relative(effects.cluster)}."
    return text


def _estimate_and_span(launch: Interval) -> str:
    return f"about {with_relative(launch)}, from {span(launch)}"


def _better_guide(result: Result, effects: Effects) -> str:
    """Advice on what to go by in place of the ordinary test, once interference is detected."""
    launch, redo = effects.launch, "test this feature by cluster"
    if not launch:
        if effects.spillover or not effects.cluster:
            return f"This data gives no launch effect, so {redo}."
        return "The cluster arm is closer to what a launch would do; give the graph to estimate it."
    if spans_zero(launch) or (effects.table_launch and spans_zero(effects.table_launch)):
        return (
            "Nor does the data show whether a launch would raise or lower this metric: its "
            f"interval spans 0. Before deciding, {redo}, on more units."
        )
    if result.shape and result.shape.doubts:
        return f"The launch effect is a better guide, but see the warnings, and {redo} to be sure."
    return f"Decide on the launch effect's interval, and {redo} from now on."


def _describe_bound(result: Result, effects: Effects) -> str:
    """What the data rules out, where no interference was detected."""
    text = _describe_effects(result, effects)
    confidence = f"With {confidence_level(result.alpha)} confidence"
    if not (intervals := biases(result)):
        size = effects.delta or effects.spillover
        assert size
        what = "a gap between the arms (Δ′)" if effects.delta else "a linear spillover"
        return (
            f"{text} {confidence}, the data rules out {what} outside {span(size)}. "
            "That does not bound the ordinary test's error, which can be far larger."
        )
    widest = max(intervals, key=lambda bias: max(-bias.low, bias.high))
    limit = rounded(max(-widest.low, widest.high), half_width(widest))
    premise = wording_of(result).fit_premise
    if not result.shape:
        premise = f"outcomes move in step with the treated share of {wording_of(result).neighbours}"
    text += f" {confidence}, the ordinary test is off by at most {limit}, if {premise}."
    if result.tolerated_error is None:
        return text
    tolerance = rounded(result.tolerated_error, min(half_width(widest), result.tolerated_error))
    if effects.lead.relative is not None and result.control_mean:
        share = result.tolerated_error / abs(result.control_mean)
        tolerance += f" ({percent(share, share)})"
    return f"{text} An error of up to {tolerance} is tolerated."


def _inconclusive_advice(result: Result, effects: Effects) -> str:
    """What to do about an inconclusive result."""
    caution = "Do not rely on the ordinary A/B result yet."
    if evidence := strongest_evidence(result):
        return (
            f"{caution} The {test_names(result)[evidence[0]]} points strongly to interference "
            f"({p_equals(evidence[1])}). Weigh the launch effect's interval, and confirm it with a "
            "new test."
        )
    if not effects.bias:
        cure = "Test by cluster" if effects.spillover or result.neighbour_test else "Give the graph"
        return f"{caution} {cure} to bound its error."
    steps = []
    if (size := result.size_to_settle) and size <= HOPELESS_SIZE:
        steps.append(
            f"About {round_up(size)} times the units, or a steadier metric, would settle it."
        )
    elif size:
        steps.append(
            f"It would take about {round_up(size)} times the units to settle it, so find a "
            "steadier metric, or set the `tolerance` that your decision really needs."
        )
    elif not result.tolerated_error:
        steps.append("The control mean is 0, so no `tolerance` allows any error. Leave it unset.")
    elif not (result.shape and result.shape.doubts):
        steps.append("By the launch effect, its error is larger than is tolerated.")
    if result.shape and result.shape.doubts:
        steps.append("More units alone may not be enough: see the warnings.")
    elif effects.launch and not effects.table_launch and not spans_zero(effects.launch):
        steps.append("If all of the launch effect's interval leads to one decision, take it.")
    return " ".join([caution, *steps])
