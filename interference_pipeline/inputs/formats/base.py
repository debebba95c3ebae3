"""What the module of a file format declares."""

import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path

from interference_pipeline.inputs.days import Period
from interference_pipeline.inputs.memory import Memory
from interference_pipeline.inputs.table import Table
from interference_pipeline.spec import Source


@dataclass(frozen=True)
class Portion:
    """What is needed of a table. A database leaves out the rest, and files are read whole."""

    date: str | None = None
    period: Period = field(default_factory=Period)
    first_rows: int | None = None
    every_column: bool = False
    """Rather than those that are wanted."""
    also: Callable[[str], bool] | None = None
    """Picks by their names further columns, which are of use if the table has them."""


WHOLE = Portion(every_column=True)


@dataclass(frozen=True)
class Request:
    """What is known of a table before it is opened."""

    source: Source
    scratch: Path
    wanted: Collection[str] = ()
    """The columns that will be asked for, which help to find a header."""
    one_column: bool = False
    """Whether a single column would do."""
    portion: Portion = WHOLE
    memory: Memory | None = None
    label: str | None = None
    """For the copy of a file that the memory knows, whose scan must be the same on every run."""

    def place_for_copy(self) -> Path:
        return self.scratch / (self.label or uuid.uuid4().hex)


@dataclass(frozen=True)
class FileFormat:
    open: Callable[[Path, Request], Table]
    extensions: Collection[str] = ()
    is_marked: Callable[[bytes], bool] = lambda _: False
    """Whether a file's first bytes show this format, whatever the file is called."""
    is_binary: bool = False
    """Whether it is read in place, and so cannot be packed."""
    in_parts: bool = False
    """Whether several files, each opened alone, can make one table."""
    open_together: Callable[[str, list[Path], Request], Table] | None = None
    """For a format that reads a folder's files as one, with their partitions."""
