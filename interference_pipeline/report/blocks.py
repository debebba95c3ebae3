"""What the terminal, Dagster, notebooks and the page all render."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

from interference_pipeline.inference.result import Shape

Tone = Literal["detected", "clear", "unsure", "waiting", "trouble"]


@dataclass(frozen=True)
class Grid:
    """A table of plain text. The first column names the rows."""

    header: list[str]
    rows: list[list[str]]
    note: str = ""
    noise: Collection[tuple[int, int]] = ()
    """The cells, by row and column, whose figure cannot be told from 0. They are greyed out."""


@dataclass(frozen=True)
class Summary:
    tone: Tone
    headline: str
    explanation: str
    advice: str = ""
    grids: list[Grid] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    shape: Shape | None = None
    """For those that can plot it."""
    neighbours: str = "neighbours"
    """Whose treated share the shape is of."""
