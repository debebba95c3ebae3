"""Turning a p-value, or the findings about several metrics, into a check."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from interference_pipeline.inference.result import Check

WARN_LEVEL, FAIL_LEVEL = 0.05, 0.001
Status = Literal["pass", "warn", "fail"]


def p_value_check(name: str, p_value: float, message: str, cure: str) -> Check:
    """A check that warns below p = 0.05 and fails below 0.001. Either adds the `cure`."""
    if p_value >= WARN_LEVEL:
        return Check(name=name, status="pass", message=message)
    status: Status = "fail" if p_value < FAIL_LEVEL else "warn"
    return Check(name=name, status=status, message=f"{message} {cure}")


class Finding(NamedTuple):
    """What a check found in one metric, or with `metric` None, in the activity as a whole."""

    metric: str | None
    status: Status
    message: str


def merge_findings(name: str, findings: Sequence[Finding], passed: str) -> Check:
    """One check with the worst status and every message, or with `passed` if nothing was found."""
    if not findings:
        return Check(name=name, status="pass", message=passed)
    worst_first = sorted(findings, key=lambda f: ("fail", "warn", "pass").index(f.status))
    return Check(
        name=name,
        status=worst_first[0].status,
        message=" ".join(dict.fromkeys(finding.message for finding in worst_first)),
        metrics=sorted({f.metric for f in findings if f.metric and f.status == "fail"}),
    )
