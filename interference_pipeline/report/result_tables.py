"""A result's tables. Wherever a p-value stands beside an interval, the two agree about 0."""

from interference_pipeline.inference.result import Interval, Result, SpilloverTest, main_rows
from interference_pipeline.report import formatting
from interference_pipeline.report.blocks import TextTable
from interference_pipeline.report.formatting import (
    ABSENT,
    confidence_level,
    half_width,
    point,
    rounded,
    span,
    spillover_point,
)
from interference_pipeline.report.labels import (
    CONCLUSIONS,
    VERDICTS,
    effect_name,
    is_interim,
    shown_effects,
    spillover_test,
    wording_of,
)
from interference_pipeline.report.percentages import denominator, figure_of, name_of_denominator

LINEAR_NOTE = "* Rests on the linear model: outcomes move in step with the treated share of {}."


def effects_table(result: Result, *, with_delta: bool = True) -> TextTable:
    """The table of effects. Without `with_delta`, the spillover stands in for Δ′.

    The two have opposite signs.
    """
    intervals = shown_effects(result)
    if not with_delta and "spillover" in intervals:
        intervals.pop("delta", None)
    rows = []
    for key, effect in intervals.items():
        bounds, share = (
            span(effect),
            ABSENT if effect.relative is None else str(figure_of(result, effect)),
        )
        test = spillover_test(result, result.test)
        if key == "spillover" and test and _rejects_across_zero(result, test):
            bounds, share = tested_span(result, test), formatting.relative(effect)
        rows.append([effect_name(result, key), point(effect), bounds, share])
    header = [
        "Effect",
        "Estimate",
        f"{confidence_level(result.alpha)} interval",
        "In per cent",
    ]
    width = 4 if any(effect.relative is not None for effect in intervals.values()) else 3
    greyed = [
        (at, c) for at, key in enumerate(intervals) if is_greyed(result, key) for c in (1, 2, 3)
    ]
    note = _models_note(result, intervals)
    return TextTable(header[:width], [row[:width] for row in rows], note, greyed)


def is_greyed(result: Result, effect: str) -> bool:
    """Whether the effect cannot be told from 0. The spillover follows the verdict, after Holm."""
    if effect == "spillover" and not is_interim(result):
        return result.verdict != "detected"
    return formatting.spans_zero(main_rows(result.estimates)[effect])


def _models_note(result: Result, intervals: dict[str, Interval]) -> str:
    """The footnotes on the models that the effects rest on."""
    notes = [wording_of(result).model_note] if result.shape else []
    if mean := denominator(result):
        notes.insert(0, f"Percentages are of {name_of_denominator(result)}, {rounded(mean)}.")
    if "spillover" in intervals:
        notes.append(LINEAR_NOTE.format(wording_of(result).neighbours))
    return " ".join(notes)


def secondary_table(results: dict[str, Result]) -> TextTable:
    """The test of interference in each secondary metric."""
    rows = []
    for name, result in results.items():
        cells = [ABSENT] * 3
        if test := spillover_test(result, result.test):
            cells = [spillover_point(test), tested_span(result, test), shown_p_value(result, test)]
        holm = None if is_interim(result) else result.verdict_p_value
        rows.append(
            [name, *cells, formatting.p_value(holm, result.alpha), _conclusion_text(result)]
        )
    note = (
        "Each interval and its p stand alone. Holm's p allows for there being several, and decides."
    )
    header = ["Other metrics", "Spillover γ *", "Interval", "p", "p (Holm)", "Conclusion"]
    grey_rows = [at for at, result in enumerate(results.values()) if result.verdict != "detected"]
    greyed = [(at, column) for at in grey_rows for column in (1, 2)]
    if len(results) == 1:
        # One metric needs no correction, so the column of Holm's p goes.
        del header[4], rows[0][4]
        note = ""
    return TextTable(header, rows, note, greyed)


def _conclusion_text(result: Result) -> str:
    """The result's conclusion or else its verdict; its status if it could not be analyzed."""
    if result.status != "ok":
        return result.status
    return CONCLUSIONS[result.conclusion] if result.conclusion else VERDICTS[result.verdict]


def rule_p_value(result: Result, test: SpilloverTest) -> float:
    """The test's p-value by the result's `rule`: as it is, or no less than Chebyshev's bound."""
    if result.rule == "p_value":
        return test.p_value
    return max(test.p_value, test.std_error**2 / max(test.std_error**2, test.spillover**2))


def shown_p_value(result: Result, test: SpilloverTest) -> str:
    """The test's p-value as text; a dash at an interim look, which shows none."""
    p = None if is_interim(result) else rule_p_value(result, test)
    return formatting.p_value(p, result.alpha)


def tested_span(result: Result, test: SpilloverTest) -> str:
    """The test's interval as text.

    An exact test can rule out 0 where the approximate interval does not. The text then ends at 0.
    """
    if not _rejects_across_zero(result, test):
        return span(test)
    if test.spillover > 0:
        return f"above 0, up to {rounded(test.high, half_width(test), signed=True)}"
    return f"below 0, down to {rounded(test.low, half_width(test), signed=True)}"


def _rejects_across_zero(result: Result, test: SpilloverTest) -> bool:
    """Whether the test rejects, although its interval includes 0."""
    rejects = not is_interim(result) and rule_p_value(result, test) <= result.alpha
    return rejects and formatting.spans_zero(test)
