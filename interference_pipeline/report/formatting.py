"""Numbers as text, rounded to what their uncertainty supports."""

import math
from collections.abc import Callable

from interference_pipeline.inference.result import Interval, SpilloverTest, StratumRow

ABSENT = "–"
WHOLE_PERCENT_MARGIN = 0.1
"""A share with at least this margin is shown without decimals."""


def rounded(value: float, margin: float | None = None, *, signed: bool = False) -> str:
    """The value, rounded to the second significant digit of its margin, or else to three digits."""
    scale = margin or abs(value) / 10 or 10
    decimals = 1 - math.floor(math.log10(scale))
    sign = "+" if signed and round(value, decimals) else ""
    text = f"{round(value, decimals) + 0.0:{sign},.{max(0, decimals)}f}"
    if decimals > 9:
        text = f"{value:{sign}.2e}"
    return text.replace("-", "−")


def percent(share: float, margin: float | None = None, *, signed: bool = False) -> str:
    """A share in per cent, one digit coarser than `rounded`, to be read at a glance."""
    coarse_margin = min(10, 1000 * (margin or abs(share) / 10)) / 2
    if margin and margin >= WHOLE_PERCENT_MARGIN:
        coarse_margin = 10
    return rounded(100 * share, coarse_margin, signed=signed) + "%"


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
    """A p-value for use in a sentence, such as "p = 0.012" or "p < 0.0001"."""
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


def spillover_point(test: SpilloverTest) -> str:
    """A test's point estimate of the spillover, rounded as `point` does."""
    return rounded(test.spillover, half_width(test), signed=True)


def span(interval: Interval | SpilloverTest | StratumRow) -> str:
    """The interval, such as "+0.12 to +0.50"."""
    return _span_text(interval.low, interval.high, rounded)


def _span_text(low: float, high: float, as_text: Callable[..., str]) -> str:
    return " to ".join(_end_text(end, (high - low) / 2, as_text) for end in (low, high))


def _end_text(end: float, margin: float, as_text: Callable[..., str]) -> str:
    """An interval's end, with further digits if it would otherwise read as 0."""
    for extra_digits in range(5):
        text = as_text(end, margin / 10**extra_digits, signed=True)
        if abs(end) < 1e-9 * margin or text.startswith(("+", "−")):
            break
    return text


def relative(interval: Interval) -> str:
    """The estimate in per cent, such as "+4.1%"; a dash if it has no relative figure."""
    if interval.relative is None or interval.relative_low is None or interval.relative_high is None:
        return ABSENT
    margin = (interval.relative_high - interval.relative_low) / 2
    return percent(interval.relative, margin, signed=True)


def relative_span(interval: Interval) -> str:
    """The interval in per cent, such as "+1.2% to +7.0%"; a dash if it has no relative figure."""
    if interval.relative_low is None or interval.relative_high is None:
        return ABSENT
    return _span_text(interval.relative_low, interval.relative_high, percent)


def confidence_level(alpha: float) -> str:
    """Such as "95%". Several variants can make it 98.333…%, which is shown as "98.33%"."""
    return f"{100 - float(f'{100 * alpha:.3g}'):.10g}%"


def exact_percent(share: float) -> str:
    """A share that the user set, such as "2.5%"."""
    return f"{100 * share:g}%"
