"""What a reader should know beside the decision, with what could change it first."""

from collections.abc import Iterator, Mapping, Sequence

from interference_pipeline.errors import n_of, quoted
from interference_pipeline.inference.decision import (
    allowed_harms,
    blocker_of,
    failed_a_check,
    is_eroded,
)
from interference_pipeline.inference.global_effect.findings import doubt_warnings
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check, Result
from interference_pipeline.report.blockers import explain
from interference_pipeline.report.labels import (
    DECISIONS,
    launch_answer,
    verdict_label,
    wording_of,
)
from interference_pipeline.report.parts import trend_warning
from interference_pipeline.report.precision import fixed_trigger_warnings
from interference_pipeline.report.ramp import describe_move
from interference_pipeline.report.variants import other_variants_warnings


def ranked_caveats(
    results: Mapping[str, Result], checks: Sequence[Check], look: Look | None
) -> list[str]:
    """Every warning once, in the order of how much it bears on the decision."""
    primary, deciding = next(iter(results.values())), allowed_harms(results)
    others = [name for name in results if name not in deciding]

    def by_metric(names: Sequence[str], *, only_doubts: bool = False) -> Iterator[str]:
        for name in names:
            result = results[name]
            for text in _doubts(result) if only_doubts else _warnings(result):
                # What holds for the primary metric too is said once, without a name.
                yield text if text in _warnings(primary) else f"For {quoted(name)}: {text}"

    caveats = [
        *_further_blockers(results, checks, look),
        *other_variants_warnings(results, checks, look),
        *(_edits_after_launch(look) if look else ()),
        *by_metric(list(deciding), only_doubts=True),
        *fixed_trigger_warnings(primary),
        *(_eroded_gain(primary) if primary.decision == "ship" else ()),
        *(_harmed_others(others, look) if look else ()),
        *by_metric(list(deciding)),
        *check_messages(checks, "warn"),
        *by_metric(others),
    ]
    return list(dict.fromkeys(caveats))


def check_messages(checks: Sequence[Check], status: str) -> list[str]:
    return [f"{check.name}: {check.message}" for check in checks if check.status == status]


def _further_blockers(
    results: Mapping[str, Result], checks: Sequence[Check], look: Look | None
) -> Iterator[str]:
    """The blockers and the alarms after the first, which the story tells."""
    for blocker in next(iter(results.values())).blockers[1:]:
        if blocker.kind != "check_failed":
            reason, detail, _ = explain(blocker, results, checks)
            yield f"Also, {reason} {detail}".strip()
    for name in look.harm_alarms[1:] if look else ():
        yield f"Also, the feature harms {quoted(name)} by more than its guardrail allows."


def _eroded_gain(result: Result) -> Iterator[str]:
    """A warning if spillover works against the gain, which is when a wrong `ship` is likeliest."""
    if is_eroded(result):
        yield (
            "Spillover takes back part of the gain. If it reaches beyond the known "
            f"{wording_of(result).neighbours}, a launch gains less than is shown. To check that, "
            "keep some clusters untreated when you ship."
        )


def _harmed_others(names: Sequence[str], look: Look) -> Iterator[str]:
    """A warning for each of these metrics, which do not decide, that a shipped feature harms."""
    for name in names if look.decision == "ship" else ():
        blocker = blocker_of(name, look.metrics[name], 0)
        if blocker and blocker.kind == "harmed" and not failed_a_check(name, look.checks):
            yield (
                f"A launch seems to harm {quoted(name)}, if {look.metrics[name].better} is better "
                "there. That metric has no `guardrail`, so it does not block the launch."
            )


def _doubts(result: Result) -> list[str]:
    """The reasons to doubt the launch effect: its model, or that it lasts."""
    doubts, wording = result.shape.doubts if result.shape else [], wording_of(result)
    texts = [describe_move(result), trend_warning(result), *doubt_warnings(doubts, wording)]
    if "graph_drifted" in doubts:
        texts.append(
            f"The graph has drifted: {wording.may_be_stale}, and then a launch can be further "
            "from the plain difference than these figures say."
        )
    return list(filter(None, texts))


def _warnings(result: Result) -> list[str]:
    problem = [result.problem] if result.problem and not result.effects else []
    return [*problem, *_doubts(result), *result.warnings]


def _edits_after_launch(look: Look) -> list[str]:
    changes = [f"Changed after launch: {change}." for change in look.changes]
    return changes + _moved_end_warnings(look, look.primary[1].alpha)


def changed_result(look: Look) -> list[str]:
    """A warning, if an earlier final result gave another answer."""
    if not (earlier := look.replaces):
        return []
    metric, result = look.primary
    then, now = earlier.summary, verdict_label(result)
    if then == now:
        then, now = f"{then}; {earlier.launch}", f"{now}; {launch_answer(result)}"
    decisions = [
        f"{DECISIONS[each.decision].lower()} {each.shipped_variant or ''}".strip()
        for each in (earlier, result)
        if each.decision
    ]
    if len({*decisions}) == 2:
        then, now = decisions
    cause = "The data, the settings or the method have changed since."
    if earlier.activity:
        cause = f"That was read from {earlier.activity}, and `activity` now names another source."
    advice = "Tell anyone who acted on it."
    if len(decisions) == 2 and len({*decisions}) == 1:
        advice = "The decision is the same."
    return [
        f"The result has changed. On {earlier.made_on}, the final result for {quoted(metric)} was "
        f"“{then}” (version {earlier.version}). It is now “{now}”. {cause} {advice}"
    ]


def rehearsal_warnings(look: Look) -> list[str]:
    """A warning, if some of the analyzed days came before the launch."""
    if look.days_before_launch >= look.days:
        return [
            "This is a rehearsal, on days before the assignment was launched. It says nothing "
            "about a real feature."
        ]
    partly = (
        f"This is partly a rehearsal: {look.days_before_launch} of its {look.days} days came "
        "before the launch, and were not served this assignment. That waters down every effect."
    )
    return [partly] if look.days_before_launch else []


def _moved_end_warnings(look: Look, alpha: float) -> list[str]:
    """A warning, if `end` was moved after looks, with Bonferroni's bound on false alarms."""
    if not (looks := look.looks_before_end_moved):
        return []
    return [
        f"`end` was moved after {n_of(looks, 'look')} at the data. If what they showed had a say "
        f"in that, false alarms are likelier than {100 * alpha:g}%: up to "
        f"{min(100, 100 * alpha * (looks + 1)):g}%, and the intervals are too narrow. A p-value "
        f"under {alpha / (looks + 1):.2g} holds wherever among those days it had ended."
    ]
