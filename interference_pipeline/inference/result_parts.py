"""What a result says of its weeks, its segments and its newcomers, besides their rows."""

import datetime as dt

from interference_pipeline.record import Record


class Interval(Record):
    """An estimate with its 1 − α confidence interval."""

    estimate: float
    """The point estimate, in the metric's units."""
    std_error: float
    """The standard error of the estimate."""
    low: float
    """The lower end of the confidence interval."""
    high: float
    """The upper end of the confidence interval."""
    relative: float | None = None
    """The estimate as a share of the control mean (0.05 is 5%); None if that mean may be 0.

    The control mean is taken as known. For `launch` and `table_launch` the share is of
    `untreated_mean` instead, and the interval allows for that mean's error.
    """
    relative_low: float | None = None
    """The lower end of the interval for `relative`."""
    relative_high: float | None = None
    """The upper end of the interval for `relative`."""


class PeriodDays(Record):
    """The days of one week of the experiment, or of one third of a short test."""

    name: str
    """Its name in the `period` of the rows of estimates, such as "week 2"."""
    first_day: dt.date
    """Its first day with data."""
    last_day: dt.date
    """Its last day with data."""


class Slope(Record):
    """The straight line through one effect's values in the periods."""

    change: Interval
    """How far the line moves from the first period to the last, in the metric's units."""
    p_value: float
    """The p-value that the effect is steady, in those units or in per cent.

    It is corrected for there being two effects, and for the other secondary metrics.
    """


class Trend(Record):
    """Whether the effects moved during the experiment, as through novelty or a slow spillover."""

    periods: list[PeriodDays]
    """The periods that have data, in order."""
    slopes: dict[str, Slope]
    """By estimand: the slope of the plain difference (unit or cluster), and that of launch."""
    p_value: float | None
    """The smallest of the slopes' p-values; None if no slope could be tested."""
    moving: bool | None = None
    """Whether an effect moved; None at an interim look, or if that could not be tested."""


class Segment(Record):
    """One segment of the units."""

    name: str
    """Its name in the `segment` of the rows of estimates, such as "platform=ios"."""
    units: int
    """The number of its units that were analyzed."""
    p_value: float | None
    """The p-value that its launch effect is the other units', in the metric's units or in per cent.

    It is corrected for the number of all segments, and for the other secondary metrics. Without a
    launch effect, the plain differences are compared.
    """


class Segmentation(Record):
    """The segments of one attribute, and whether their effects differ."""

    by: str
    """The attribute's name, as `segments` gives it."""
    segments: list[Segment]
    """Its segments. The small ones are pooled as `other`, and gaps are `unknown`."""
    units_left_out: int
    """The number of analyzed units in no segment, as theirs are too small even together."""
    p_value: float | None
    """The smallest of the segments' p-values; None if they could not be compared."""
    differs: bool | None = None
    """Whether the segments differ; None at an interim look, or if they could not be compared."""
    problem: str | None = None
    """Why the segments could not be compared."""


class Newcomers(Record):
    """The units that the platform randomized by itself. Their effect is the row `newcomers`."""

    units: int
    """The number of newcomers in the control and in this variant."""
    activity_share: float
    """All newcomers' share of the metric's total, or of a ratio's denominator, with the graph's."""
    problem: str | None = None
    """Why their effect could not be estimated."""
