"""Every metric at a glance, and what each is measured in."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Result, main_rows
from interference_pipeline.report import formatting
from interference_pipeline.report.data import ReportData
from interference_pipeline.report.labels import TONES, answer, is_interim
from interference_pipeline.report.result_tables import is_greyed

UNIT_NOUNS = r"member|customer|account|person|player|visitor|seller|buyer|listing"
"""A regex for the nouns that a column of ids, such as member_id, may call its units by."""


@dataclass(frozen=True)
class Score:
    """One effect in the scorecard, as text."""

    value: str
    span: str
    is_greyed: bool


@dataclass(frozen=True)
class Line:
    """One metric's row of the scorecard."""

    name: str
    unit: str
    control: str
    scores: list[Score | None]
    """The lead arm's effect, the launch's and the spillover."""
    p_value: str
    answer: str
    tone: str


def scorecard(look: Look, data: ReportData) -> list[Line]:
    return [_line(name, result, unit_of(name, data)) for name, result in look.metrics.items()]


def _line(name: str, result: Result, unit: str) -> Line:
    words, mean = answer(result), result.control_mean
    return Line(
        name,
        unit,
        formatting.ABSENT if mean is None else formatting.rounded(mean),
        [_score(result, effect) for effect in (result.arms[0], "launch", "spillover")],
        formatting.p_value(None if is_interim(result) else result.verdict_p_value, result.alpha),
        words,
        TONES.get(words, "waiting"),
    )


def _score(result: Result, effect: str) -> Score | None:
    if not (row := main_rows(result.estimates).get(effect)):
        return None
    return Score(formatting.with_relative(row), formatting.span(row), is_greyed(result, effect))


def unit_of(name: str, data: ReportData, *, daily: bool = False) -> str:
    """The metric's unit, such as "messages per user per day". `daily` is for the plot by day."""
    if not (metric := data.experiment.get("metrics", {}).get(name)):
        return "its own units"
    match = re.search(UNIT_NOUNS, str(data.experiment.get("activity", {}).get("unit", "")).lower())
    noun, column = data.design.wording.unit or (match[0] if match else "user"), metric["column"]
    if per := metric.get("per"):
        return f"{column} over {per if isinstance(per, str) else _denominator(per)}"
    if metric.get("blank") == "unmeasured":
        return f"{column} per measured row"
    if metric["aggregate"] == "active_days":
        return f"share of {noun}s who were active" if daily else f"active days per {noun}"
    if metric["aggregate"] == "distinct":
        return f"distinct {name} per {noun}{' per day' if daily else ''}"
    if metric["aggregate"] == "any" and not daily:
        return f"share of {noun}s with any {column}"
    return f"{name if metric['aggregate'] == 'count' else column} per {noun} per day"


def _denominator(per: Mapping[str, Any]) -> str:
    words = {
        "count": "the count of {}",
        "distinct": "the number of distinct {}",
        "any": "those with any {}",
        "active_days": "the days with {}",
    }
    return words.get(per["aggregate"], "{}").format(per["column"])
