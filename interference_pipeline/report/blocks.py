"""The summaries and tables that the terminal, Dagster, notebooks and the page all render."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

Tone = Literal["good", "bad", "caution", "unsure", "neutral"]
"""The kind of news that a text or a figure brings, which sets its colour."""


@dataclass(frozen=True)
class TextTable:
    """A table of plain text. The first column names the rows."""

    header: list[str]
    rows: list[list[str]]
    note: str = ""
    greyed: Collection[tuple[int, int]] = ()
    """The cells, by row and column, whose figure cannot be told from 0."""


@dataclass(frozen=True)
class Section:
    """Tables that stay folded on a page, under a title and their gist."""

    title: str
    gist: str
    tables: list[TextTable]


@dataclass(frozen=True)
class Summary:
    """A design or a plan in words and tables, ready for any renderer."""

    tone: Tone
    headline: str
    explanation: str
    advice: str = ""
    tables: list[TextTable] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
