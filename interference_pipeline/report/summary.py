"""A result as a whole: its advice, its tables, its checks and the other metrics beside it."""

from dataclasses import replace

from interference_pipeline.errors import n_of
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check, Result
from interference_pipeline.report.advice import advise
from interference_pipeline.report.blocks import Summary
from interference_pipeline.report.formatting import p_equals, spillover_point
from interference_pipeline.report.labels import (
    is_interim,
    launch_answer,
    spillover_test,
    test_names,
    verdict_label,
    wording_of,
)
from interference_pipeline.report.ramp import ramp_table
from interference_pipeline.report.result_tables import (
    effects_table,
    rule_p_value,
    secondary_table,
    tested_span,
)


def summarize(result: Result, metric: str, look: Look | None = None) -> Summary:
    """The whole summary of a metric's result: from a table, or at an experiment's `look`."""
    ramp = [ramp_table(result, result.ramp)] if result.ramp else []
    summary = replace(
        advise(result, metric, look),
        tables=[effects_table(result), *ramp] if result.effects else [],
        notes=_second_opinion(result),
        warnings=result.warnings,
        shape=result.shape,
        neighbours=wording_of(result).neighbours,
    )
    if not look:
        return _with_checks(summary, result.checks, metric)
    summary = _with_other_metrics(summary, look)
    if drift := look.drift:
        note = f"The graph in the experiment, through {drift.last_day}. "
        note += wording_of(result).describe_drift(drift)
        summary = replace(summary, notes=[*summary.notes, note])
    cautions = changed_result(look) + rehearsal_warnings(look)
    cautions += [f"Changed after launch: {change}." for change in look.changes]
    cautions += _moved_end_warnings(look, result.alpha)
    return _with_checks(replace(summary, warnings=cautions + summary.warnings), look.checks, metric)


def changed_result(look: Look) -> list[str]:
    """A warning, if an earlier final result gave another answer."""
    if not (earlier := look.replaces):
        return []
    metric, result = look.primary
    then, now = earlier.summary, verdict_label(result)
    if then == now:
        then, now = f"{then}; {earlier.launch}", f"{now}; {launch_answer(result)}"
    cause = "The data, the settings or the method have changed since."
    if earlier.activity:
        cause = f"That was read from {earlier.activity}, and `activity` now names another source."
    return [
        f"The result has changed. On {earlier.made_on}, the final result for {metric} was "
        f"“{then}” (version {earlier.version}). It is now “{now}”. {cause} Tell anyone who acted "
        "on it."
    ]


def rehearsal_warnings(look: Look) -> list[str]:
    """A warning, if some of the analyzed days came before the launch."""
    if look.days_before_launch >= look.days:
        return [
            "This is a rehearsal: all of its days came before the launch, so nobody was served "
            "this assignment on them. It says nothing about a real feature."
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


def _with_other_metrics(summary: Summary, look: Look) -> Summary:
    """The summary, with the secondary metrics' table and warnings added."""
    if not (secondary := dict(list(look.metrics.items())[1:])):
        return summary
    warnings = [
        f"{name}: {warning}"
        for name, result in secondary.items()
        for warning in (None if result.effects else result.problem, *result.warnings)
        if warning and warning not in summary.warnings
    ]
    tables = [*summary.tables, secondary_table(secondary)]
    return replace(summary, tables=tables, warnings=summary.warnings + warnings)


def _with_checks(summary: Summary, checks: list[Check], metric: str) -> Summary:
    """The summary with the checks' messages. A failure that bears on `metric` leads it."""
    summary = replace(summary, warnings=summary.warnings + check_messages(checks, "warn"))
    if not (failures := check_messages(checks, "fail")):
        return summary
    failed_checks = [check for check in checks if check.status == "fail"]
    if not any(check.bears_on(metric) for check in failed_checks):
        metrics = ", ".join(sorted({name for check in failed_checks for name in check.metrics}))
        advice = f"{summary.advice} A check failed for {metrics}, so do not rely on that yet."
        return replace(summary, advice=advice, failures=failures)
    caution = f"{n_of(len(failures), 'check')} failed, so do not rely on this yet."
    return replace(
        summary,
        tone="trouble",
        headline=f"{caution} {summary.headline}",
        advice="Find out why the check failed, and mend that before deciding anything.",
        failures=failures,
    )


def summarize_look(look: Look) -> Summary:
    metric, result = look.primary
    return summarize(result, metric, look)


def check_messages(checks: list[Check], status: str) -> list[str]:
    return [f"{check.name}: {check.message}" for check in checks if check.status == status]


def _second_opinion(result: Result) -> list[str]:
    """A note on what the test that does not give the verdict says, if there is such a test."""
    other = "combined" if result.test == "delta" else "delta"
    has_two = result.neighbour_test or result.combined_test != result.delta_test
    if not (test := spillover_test(result, other)) or not has_two:
        return []
    evidence = tested_span(result, test)
    if not is_interim(result):
        evidence += f", {p_equals(rule_p_value(result, test), result.alpha)}"
    name, size = test_names(result)[other], spillover_point(test)
    return [f"Second opinion: the {name} puts the spillover γ at {size} ({evidence})."]
