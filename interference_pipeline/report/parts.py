"""The words and the tables for a metric's weeks, its segments and its newcomers."""

from collections.abc import Sequence

from interference_pipeline.errors import n_of, quoted
from interference_pipeline.inference.result import EstimateRow, Interval, Result, main_rows
from interference_pipeline.inference.result_parts import Segment, Segmentation, Slope
from interference_pipeline.report.blocks import Section, TextTable
from interference_pipeline.report.formatting import (
    ABSENT,
    p_equals,
    point,
    relative,
    relative_span,
    span,
    spans_zero,
)
from interference_pipeline.report.labels import is_interim, name_of_plain_difference
from interference_pipeline.report.percentages import comparable_rows, is_too_uncertain

SEGMENTS_NOTE = (
    "A segment's launch effect is what its units gain when everyone is treated. Each interval "
    "stands alone, so go by the test. The decision does not rest on any segment."
)
EFFECT_NAMES = {
    "launch": "launch effect",
    "unit": "ordinary effect",
    "cluster": "clusters' difference",
}
IN_UNITS = " The effects are in the metric's units, since some percentages would be too uncertain."
OVER_TIME = "Over time"
NOT_MEASURED = "Their spillover is not measured."


def sections_of(result: Result) -> list[Section]:
    """The sections on the parts that the metric has, each with a table for every variant."""
    variants, sections = [result, *result.other_variants.values()], []
    for title, has_part, describe, table in (
        (OVER_TIME, result.trend, _describe_trend, _weeks_table),
        ("Segments", result.segments, _describe_segments, _segments_table),
        ("Newcomers", result.newcomers, _describe_newcomers, _newcomers_table),
    ):
        if has_part:
            own = [(r, f", for {r.variant}" * (len(variants) > 1)) for r in variants if r.effects]
            grids = [grid for each in own if (grid := table(*each)).rows]
            sections.append(Section(title, describe(result), grids))
    return sections


def moving_effect(result: Result) -> str:
    """Such as "launch effect rose", for an effect that clearly moved; and otherwise empty."""
    if not (moved := _moved(result)):
        return ""
    name, slope = moved
    return f"{EFFECT_NAMES[name]} {'rose' if slope.change.estimate > 0 else 'fell'}"


def _moved(result: Result) -> tuple[str, Slope] | None:
    """The estimand and slope of an effect that moved: the launch effect, if it did."""
    slopes = result.trend.slopes if result.trend and result.trend.moving else {}
    moved = [(name, slope) for name, slope in slopes.items() if slope.p_value <= result.alpha]
    return max(moved, key=lambda each: each[0] == "launch", default=None)


def trend_warning(result: Result) -> str:
    """A warning with the first and the last period's effect, if that moved; or else empty."""
    if not (result.trend and (moved := _moved(result))):
        return ""
    name, slope = moved
    first, last = result.trend.periods[0].name, result.trend.periods[-1].name
    ends, span_text = [_part_rows(result, period=period).get(name) for period in (first, last)], ""
    if ends[0] and ends[1]:
        value = relative if all(map(_has_percentage, ends)) else point
        span_text = f", from {value(ends[0])} in {first} to {value(ends[1])} in {last}"
    return (
        f"The {moving_effect(result)}{span_text} ({p_equals(slope.p_value, result.alpha)}). The "
        "decision rests on its mean, and the lasting effect may differ. Test for longer, or keep "
        "some clusters untreated when you ship."
    )


def _describe_trend(result: Result) -> str:
    trend = result.trend
    if is_interim(result):
        return "A trend is tested for at the end."
    if not trend or trend.p_value is None:
        return "A trend could not be tested."
    finding = f"The {moving_effect(result)}" if trend.moving else "No trend was detected"
    moved = _moved(result)
    return f"{finding} ({p_equals(moved[1].p_value if moved else trend.p_value, result.alpha)})."


def _weeks_table(result: Result, suffix: str) -> TextTable:
    periods = result.trend.periods if result.trend else []
    rows = [
        ([p.name, f"{p.first_day} to {p.last_day}"], _part_rows(result, period=p.name))
        for p in periods
    ]
    note = _describe_trend(result)
    if result.trend and (slope := result.trend.slopes.get("launch")) and not is_interim(result):
        note += (
            f" From the first period to the last, a straight line through the launch effects moves "
            f"by {point(slope.change)} ({span(slope.change)}) in the metric's units."
        )
    return _parts_table(result, [f"Period{suffix}", "Days"], rows, note)


def _describe_segments(result: Result) -> str:
    if is_interim(result):
        return "Differences are tested for at the end."
    findings = [_describe_standout(result, test) for test in result.segments if test.differs]
    tested = [quoted(test.by) for test in result.segments if test.differs is False]
    if tested:
        listed = " or ".join(filter(None, [", ".join(tested[:-1]), tested[-1]]))
        findings.append(f"No difference was detected by {listed}.")
    problems = (
        f"For {quoted(test.by)}: {test.problem}" for test in result.segments if test.problem
    )
    return " ".join([*findings, *problems])


def _describe_standout(result: Result, test: Segmentation) -> str:
    """A sentence that names the segment which differs most clearly from the other units."""
    effects: dict[str, float] = {}
    for segment in test.segments:
        rows = _part_rows(result, segment=segment.name)
        if segment.p_value is not None:
            effects[segment.name] = (rows.get("launch") or rows[result.arms[0]]).estimate
    tested = [segment for segment in test.segments if segment.name in effects]
    mean = sum(s.units * effects[s.name] for s in tested) / sum(s.units for s in tested)

    def clarity(segment: Segment) -> tuple[str, float]:
        """Two segments have one p-value but for rounding, and the larger effect is then named."""
        return f"{(segment.p_value or 0) + 1:.9f}", -abs(effects[segment.name])

    name = min(tested, key=clarity).name
    side = "higher" if effects[name] > mean else "lower"
    return f"The effect is {side} for {quoted(name)} ({p_equals(test.p_value, result.alpha)})."


def _segments_table(result: Result, suffix: str) -> TextTable:
    segments = [segment for test in result.segments for segment in test.segments]
    rows = [([s.name, f"{s.units:,}"], _part_rows(result, segment=s.name)) for s in segments]
    left_out = [
        f"By {quoted(test.by)}, {n_of(test.units_left_out, 'unit')} had too small a segment."
        for test in result.segments
        if test.segments and test.units_left_out
    ]
    note = " ".join([_describe_segments(result), SEGMENTS_NOTE, *left_out])
    return _parts_table(result, [f"Segment{suffix}", "Units"], rows, note)


def _describe_newcomers(result: Result) -> str:
    if not (newcomers := result.newcomers):
        return ""
    share = f"They have {newcomers.activity_share:.0%} of the activity"
    if effect := main_rows(result.estimates).get("newcomers"):
        figure = _figure(effect, in_percent=_has_percentage(effect))
        return f"{share}, and an ordinary test shows {figure}. {NOT_MEASURED}"
    return f"{share}, but allow no estimate. {newcomers.problem}"


def _newcomers_table(result: Result, suffix: str) -> TextTable:
    assert result.newcomers
    share, effect = result.newcomers.activity_share, main_rows(result.estimates).get("newcomers")
    theirs: dict[str, EstimateRow] = {result.arms[0]: effect} if effect else {}
    rows = [
        (["The graph's units", f"{result.units:,}", f"{1 - share:.0%}"], comparable_rows(result)),
        (["Newcomers", f"{result.newcomers.units:,}", f"{share:.0%}"], theirs),
    ]
    note = f"The newcomers were randomized one by one, and their ties are unknown. {NOT_MEASURED}"
    return _parts_table(result, [f"Who{suffix}", "Units", "Activity"], rows, note)


def _parts_table(
    result: Result,
    header: list[str],
    parts: Sequence[tuple[list[str], dict[str, EstimateRow]]],
    note: str,
) -> TextTable:
    """A row for each part: its own cells, its plain difference and its launch effect."""
    shown = [[effects.get(result.arms[0]), effects.get("launch")] for _, effects in parts]
    in_percent = all(_has_percentage(effect) for pair in shown for effect in pair if effect)
    rows, greyed = [], list[tuple[int, int]]()
    for at, ((cells, _), pair) in enumerate(zip(parts, shown, strict=True)):
        rows.append([*cells, *(_figure(e, in_percent=in_percent) if e else ABSENT for e in pair)])
        greyed += [(at, c) for c, e in enumerate(pair, len(cells)) if not e or spans_zero(e)]
    note += " Percentages are of each row's own mean." if in_percent else IN_UNITS
    return TextTable([*header, name_of_plain_difference(result), "Launch"], rows, note, greyed)


def _part_rows(
    result: Result, segment: str | None = None, period: str | None = None
) -> dict[str, EstimateRow]:
    """A part's rows, with percentages of one mean: the part's own with nobody treated, if known."""
    rows = main_rows(result.estimates, segment, period)
    launch, plain = rows.get("launch"), rows.get(result.arms[0])
    if not (plain and launch and launch.relative):
        return rows
    scale = launch.relative / launch.estimate
    shares = {"relative": plain.estimate, "relative_low": plain.low, "relative_high": plain.high}
    return rows | {
        result.arms[0]: plain.model_copy(update={k: v * scale for k, v in shares.items()})
    }


def _has_percentage(effect: Interval | None) -> bool:
    if not effect or effect.relative is None:
        return False
    return not is_too_uncertain(effect.relative_low, effect.relative_high)


def _figure(effect: Interval, *, in_percent: bool) -> str:
    if in_percent:
        return f"{relative(effect)} ({relative_span(effect)})"
    return f"{point(effect)} ({span(effect)})"
