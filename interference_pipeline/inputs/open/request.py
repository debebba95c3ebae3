"""What an opener is told, and how a file format is declared."""

import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from interference_pipeline.choices import Format
from interference_pipeline.inputs.cache import AggregateCache
from interference_pipeline.inputs.days import WindowRequest
from interference_pipeline.inputs.table import Table
from interference_pipeline.spec import Source


@dataclass(frozen=True)
class ScanFilter:
    """The rows and columns that are needed. A source leaves out the others if it can."""

    date: str | None = None
    """The column by which the rows of the `wanted_days` are chosen."""
    wanted_days: WindowRequest = field(default_factory=WindowRequest)
    finds_gaps: bool = True
    """Whether to read on past an empty stretch, to tell a gap in the data from the data's end."""
    first_rows: int | None = None
    every_column: bool = False
    """Whether to fetch all columns, rather than only the request's `wanted`."""
    also: Callable[[str], bool] | None = None
    """A test of a column's name, which picks further columns to fetch if the table has them."""


FULL_SCAN = ScanFilter(every_column=True)


@dataclass(frozen=True)
class Request:
    """What is known of a table before it is opened."""

    source: Source
    scratch: Path
    wanted: Collection[str] = ()
    """The columns that will be asked for, which help to find a header."""
    one_column: bool = False
    """Whether a single column would do, as in a list of ids."""
    scan_filter: ScanFilter = FULL_SCAN
    cache: AggregateCache | None = None
    label: str | None = None
    """A fixed name for the copy of a cached file, whose scan must be the same on every run."""

    def copy_path(self) -> Path:
        """Where to write the copy of the file that the table will scan."""
        return self.scratch / (self.label or uuid.uuid4().hex)

    def with_settings(self, **settings: object) -> "Request":
        """Copy the request, with some of the source's settings changed."""
        return replace(self, source=self.source.model_copy(update=settings))


Opener = TypeVar("Opener", bound=Callable[[Path, Request], Table])


@dataclass
class FileFormat:
    """A decorator that registers a function as the opener of a format.

    For example, `@FileFormat("gml", [".gml"])` above `def open_gml(file, request) -> Table`.
    """

    name: Format
    extensions: Collection[str] = ()
    signature: bytes | None = None
    """A regex for the magic bytes that show this format, whatever the file is called."""
    is_binary: bool = False
    """Whether the file is read in place, and so cannot be compressed."""
    in_parts: bool = False
    """Whether several files, each opened alone, can make one table."""

    def __call__(self, opener: Opener) -> Opener:
        self.open: Callable[[Path, Request], Table] = opener
        FILE_FORMATS[self.name] = self
        return opener


FILE_FORMATS: dict[Format, FileFormat] = {}
"""The registered formats, by name."""
