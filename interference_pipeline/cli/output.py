"""Results go to standard output. Progress, notes and warnings go to standard error."""

import json
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from rich.console import Console, RenderableType
from rich.status import Status

from interference_pipeline.progress import listening
from interference_pipeline.report.blocks import Grid, Summary
from interference_pipeline.report.render import printable, terminal, terminal_grid

WIDEST = 100


def show(as_json: bool, value: object, *blocks: RenderableType | Summary) -> None:
    """The value as JSON, or else the blocks for a reader."""
    warn(text for block in blocks if isinstance(block, Summary) for text in block.warnings)
    if as_json:
        print(json.dumps(value, indent=2, allow_nan=False))
        return
    console = Console(highlight=False)
    console.width = min(console.width, WIDEST) if console.is_terminal else WIDEST
    for at, block in enumerate(blocks):
        if at:
            console.print()
        if isinstance(block, str):
            # Unwrapped, so that paths and commands can be copied.
            console.print(printable(block), soft_wrap=True)
        else:
            console.print(terminal(block) if isinstance(block, Summary) else block)


def listing(grid: Grid) -> RenderableType:
    return terminal_grid(grid, numeric=False)


def note(lines: Iterable[str], style: str = "dim", console: Console | None = None) -> None:
    for line in lines:
        (console or Console(stderr=True)).print(printable(line, style), soft_wrap=True)


def warn(lines: Iterable[str], console: Console | None = None) -> None:
    note((f"Warning: {line}" for line in lines), "yellow", console)


@dataclass
class _Progress:
    """A spinner on a terminal, and a line for each new step in a log."""

    spinner: Status
    quiet: bool
    seen: set[str] = field(default_factory=set)

    def step(self, name: str, done: int, total: int) -> None:
        counter = f" {done + 1} of {total}" if total > 1 else ""
        self.spinner.update(printable(f"{name}…{counter}"))
        if not sys.stderr.isatty() and name not in self.seen:
            self.seen.add(name)
            note([f"{name}…"])

    def notes(self, lines: Sequence[str]) -> None:
        note(() if self.quiet else lines, console=self.spinner.console)

    def warnings(self, lines: Sequence[str]) -> None:
        warn(lines, console=self.spinner.console)


@contextmanager
def showing_progress(*, quiet: bool = False) -> Iterator[None]:
    """`quiet` leaves out how files were read."""
    with Console(stderr=True).status("Starting…") as spinner, listening(_Progress(spinner, quiet)):
        yield


def short(path: Path) -> str:
    """Relative to the working folder, if it is inside it."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def report_line(file: Path) -> str:
    return f"The report is {short(file)}"


def this_command() -> str:
    """As the user would have to type it: by name only if it is on their PATH."""
    if shutil.which("interference"):
        return "interference"
    return shlex.quote(short(Path(sys.argv[0]).absolute()))
