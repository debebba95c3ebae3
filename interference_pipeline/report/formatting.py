"""Numbers as text, rounded to what their uncertainty supports."""

import math
from collections.abc import Callable

from interference_pipeline.inference.result import Interval, SpilloverTest, StratumRow

ABSENT = "–"


def rounded(value: float, margin: float | None = None, *, signed: bool = False) -> str:
    """The value, rounded to the second significant digit of its margin, or else to three digits."""
    scale = margin or abs(value) / 10 or 10
    decimals = 1 - math.floor(math.log10(scale))
    sign = "+" if signed and round(value, decimals) else ""
    text = (
        f"{value:{sign}.2e}"
        if decimals > 9
        else f"{round(value, decimals) + 0.0:{sign},.{max(0, decimals)}f}"
    )
    return text.replace("-", "−")


def percent(share: float, margin: float | None = None, *, signed: bool = False) -> str:
    """A share in per cent, one digit coarser than `rounded`, to be read at a glance."""
    return (
        rounded(100 * share, min(10, 1000 * (margin or abs(share) / 10)) / 2, signed=signed) + "%"
    )


def p_value(p: float | None, alpha: float = 0.05) -> str:
    """A p-value, with enough digits to show which side of `alpha` it is on."""
    if p is None:
        return ABSENT
    text = "< 0.0001" if p < 1e-4 else f"{p:.3f}" if 0.01 <= p < 0.1 else f"{p:#.2g}"
    for digits in range(3, 9):
        if p >= 1e-4 and p != alpha and (float(text) - alpha) * (p - alpha) <= 0:
            text = f"{p:.{digits}g}"
    return text


def p_equals(p: float | None, alpha: float = 0.05) -> str:
    text = p_value(p, alpha)
    return f"p {text}" if text.startswith("<") else f"p = {text}"


def round_up(times: float) -> str:
    """A factor such as 3.21, rounded up to two significant digits."""
    step = 10 ** (math.floor(math.log10(times)) - 1)
    return f"{math.ceil(times / step) * step:,.{1 if times < 10 else 0}f}"


def half_width(interval: Interval | SpilloverTest | StratumRow) -> float:
    return (interval.high - interval.low) / 2


def spans_zero(interval: Interval | SpilloverTest) -> bool:
    return interval.low <= 0 <= interval.high


def point(interval: Interval) -> str:
    """The point estimate, such as "+0.31"."""
    return rounded(interval.estimate, half_width(interval), signed=True)


def span(interval: Interval | SpilloverTest | StratumRow) -> str:
    """The interval, such as "+0.12 to +0.50"."""
    return " to ".join(
        _end(end, half_width(interval), rounded) for end in (interval.low, interval.high)
    )


def _end(end: float, margin: float, written: Callable[..., str]) -> str:
    """An interval's end, with further digits if it would otherwise read as 0."""
    for finer in range(5):
        text = written(end, margin / 10**finer, signed=True)
        if abs(end) < 1e-9 * margin or text.startswith(("+", "−")):
            break
    return text


def relative(interval: Interval, *, with_span: bool = False) -> str:
    """The estimate in per cent, such as "+4.1%"; a dash if it has no relative figure."""
    if interval.relative is None or interval.relative_low is None or interval.relative_high is None:
        return ABSENT
    margin = (interval.relative_high - interval.relative_low) / 2
    middle = percent(interval.relative, margin, signed=True)
    low, high = (
        _end(end, margin, percent) for end in (interval.relative_low, interval.relative_high)
    )
    return f"{middle} ({low} to {high})" if with_span else middle


def with_relative(interval: Interval) -> str:
    """The point estimate and its percentage, such as "+0.31 (+4.1%)"."""
    return point(interval) + (f" ({relative(interval)})" if interval.relative is not None else "")


def confidence_level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
