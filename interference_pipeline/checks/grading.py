"""From a p-value to a check."""

from interference_pipeline.inference.result import Check

WARN, FAIL = 0.05, 0.001


def graded(name: str, p_value: float, message: str, cure: str) -> Check:
    """Warn below p = 0.05 and fail below 0.001."""
    if p_value >= WARN:
        return Check(name=name, status="pass", message=message)
    return Check(
        name=name, status="fail" if p_value < FAIL else "warn", message=f"{message} {cure}"
    )
