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
)
from interference_pipeline.report.labels import (
    answer,
    effect_name,
    has_one_arm,
    is_interim,
    shown_effects,
    spillover_test,
    wording_of,
)

LINEAR_NOTE = "* Rests on the linear model: outcomes move in step with the treated share of {}."


def effects_table(result: Result, *, with_delta: bool = True) -> TextTable:
    """The table of effects. Without Δ′, the spillover (whose sign is the opposite) stands in for
    it.
    """
    intervals = shown_effects(result)
    if not with_delta and "spillover" in intervals:
        intervals.pop("delta", None)
    rows = []
    for key, found in intervals.items():
        bounds, share = span(found), formatting.relative(found, with_span=True)
        test = spillover_test(result, result.test)
        if key == "spillover" and test and _rejects_across_zero(result, test):
            bounds, share = tested_span(result, test), formatting.relative(found)
        rows.append([effect_name(result, key), point(found), bounds, share])
    header = [
        "Effect",
        "Estimate",
        f"{confidence_level(result.alpha)} interval",
        f"Of the control mean, {rounded(result.control_mean or 0)}",
    ]
    width = 4 if any(found.relative is not None for found in intervals.values()) else 3
    greyed = [
        (at, c) for at, key in enumerate(intervals) if is_greyed(result, key) for c in (1, 2, 3)
    ]
    note = _models_note(result, intervals)
    return TextTable(header[:width], [row[:width] for row in rows], note, greyed)


def is_greyed(result: Result, effect: str) -> bool:
    """Whether the effect cannot be told from 0. The spillover follows the Holm-corrected
    verdict.
    """
    if effect == "spillover" and not is_interim(result):
        return result.verdict != "detected"
    return formatting.spans_zero(main_rows(result.estimates)[effect])


def _models_note(result: Result, intervals: dict[str, Interval]) -> str:
    notes = [wording_of(result).model_note] if result.shape else []
    if result.untreated_mean is not None and intervals["launch"].relative is not None:
        notes.append(
            "A launch's percentage is of the mean with nobody treated, about "
            f"{rounded(result.untreated_mean)}."
        )
    if "spillover" in intervals:
        notes.append(LINEAR_NOTE.format(wording_of(result).neighbours))
    return " ".join(notes)


def secondary_table(results: dict[str, Result]) -> TextTable:
    """A row for each secondary metric."""
    if all(map(has_one_arm, results.values())):
        return _other_launches(results)
    rows = []
    for name, result in results.items():
        cells = [ABSENT] * 3
        if test := spillover_test(result, result.test):
            size = rounded(test.spillover, half_width(test), signed=True)
            cells = [size, tested_span(result, test), shown_p_value(result, test)]
        holm = None if is_interim(result) else result.verdict_p_value
        rows.append([name, *cells, formatting.p_value(holm, result.alpha), _outcome(result)])
    note = (
        "Each interval and its p stand alone. Holm's p allows for there being several, and decides."
    )
    header = ["Other metrics", "Spillover γ *", "Interval", "p", "p (Holm)", "Conclusion"]
    quiet = [at for at, result in enumerate(results.values()) if result.verdict != "detected"]
    greyed = [(at, column) for at in quiet for column in (1, 2)]
    if len(results) == 1:
        return TextTable(
            [*header[:4], header[5]], [[*row[:4], row[5]] for row in rows], greyed=greyed
        )
    return TextTable(header, rows, note, greyed)


def _other_launches(results: dict[str, Result]) -> TextTable:
    rows, greyed = [], []
    for at, (name, result) in enumerate(results.items()):
        launch = result.effects.launch if result.effects else None
        cells = [formatting.with_relative(launch), span(launch)] if launch else [ABSENT] * 2
        rows.append([name, *cells, _outcome(result)])
        greyed += [(at, 1), (at, 2)] if launch and formatting.spans_zero(launch) else []
    note = "Each interval stands alone, so among many metrics one may miss by chance."
    return TextTable(["Other metrics", "Launch effect", "Interval", "Answer"], rows, note, greyed)


def _outcome(result: Result) -> str:
    return answer(result) if result.status == "ok" else result.status


def rule_p_value(result: Result, test: SpilloverTest) -> float:
    """The test's p-value, by the rule that its interval follows."""
    if result.rule == "p_value":
        return test.p_value
    return max(test.p_value, test.std_error**2 / max(test.std_error**2, test.spillover**2))


def shown_p_value(result: Result, test: SpilloverTest) -> str:
    return formatting.p_value(
        None if is_interim(result) else rule_p_value(result, test), result.alpha
    )


def tested_span(result: Result, test: SpilloverTest) -> str:
    """The test's interval as text. An exact test can rule out 0 where the approximate interval does
    not.
    """
    if not _rejects_across_zero(result, test):
        return span(test)
    if test.spillover > 0:
        return f"above 0, up to {rounded(test.high, half_width(test), signed=True)}"
    return f"below 0, down to {rounded(test.low, half_width(test), signed=True)}"


def _rejects_across_zero(result: Result, test: SpilloverTest) -> bool:
    rejects = not is_interim(result) and rule_p_value(result, test) <= result.alpha
    return rejects and formatting.spans_zero(test)
