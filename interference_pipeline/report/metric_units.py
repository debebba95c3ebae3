"""What each metric is measured in, in words that leave the user's column names as they are."""

import re
from collections.abc import Mapping
from typing import Any

from interference_pipeline.errors import quoted
from interference_pipeline.report.data import ReportData

UNIT_NOUNS = r"member|customer|account|player|visitor|seller|buyer|listing|product|item"
"""A regex for the nouns that a column of ids, such as member_id, may call its units by."""
TOTALS = {
    "daily_mean": "the sum of {}",
    "count": "the number of rows with a value in {}",
    "distinct": "the number of distinct values of {}",
    "any": "the number of units with {} above 0",
    "active_days": "the number of days with a value in {}",
}
"""What each aggregate adds up. {} is the column."""


def unit_of(name: str, data: ReportData, *, daily: bool = False) -> str:
    """A phrase such as "the sum of “sessions”, per user per day". `daily` is for a single day."""
    if not (metric := data.experiment.get("metrics", {}).get(name)):
        return "in its own units"
    match = re.search(UNIT_NOUNS, str(data.experiment.get("activity", {}).get("unit", "")).lower())
    noun, total = match[0] if match else data.design.wording.unit, _total(metric)
    if per := metric.get("per"):
        return f"{total}, over {_total(metric | {'column': per} if isinstance(per, str) else per)}"
    if metric.get("blank") == "unmeasured":
        return f"{total}, per measured row"
    if metric["aggregate"] == "active_days" and daily:
        return f"the share of {noun}s who were active"
    if metric["aggregate"] == "any" and not daily:
        return f"the share of {noun}s with {quoted(metric['column'])} above 0"
    if metric["aggregate"] == "any":
        total = _total(metric | {"aggregate": "daily_mean"})
    is_per_day = daily or metric["aggregate"] in ("daily_mean", "count")
    return f"{total}, per {noun}{' per day' if is_per_day else ''}"


def _total(term: Mapping[str, Any]) -> str:
    return TOTALS[term["aggregate"]].format(quoted(term["column"]))
