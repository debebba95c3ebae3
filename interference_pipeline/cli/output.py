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
from interference_pipeline.report.blocks import Summary, TextTable
from interference_pipeline.report.render import printable, terminal, terminal_result, terminal_table
from interference_pipeline.report.summary import ResultSummary

MAX_WIDTH = 100
BAR_WIDTH = 20
MANY_PARTS = 100
"""A step with so many parts shows its progress in a log too."""
_spinners: list[Status] = []
"""The spinners that are showing, which a question must pause."""


def show(as_json: bool, value: object, *blocks: RenderableType | Summary | ResultSummary) -> None:
    """Print `value` as JSON, or else the blocks for a reader. A summary's warnings print anyway."""
    console = Console(highlight=False, quiet=as_json)
    console.width = min(console.width, MAX_WIDTH) if console.is_terminal else MAX_WIDTH
    for at, block in enumerate(blocks):
        if at:
            console.print()
        if isinstance(block, Summary):
            warn(block.warnings)
            console.print(terminal(block))
        elif isinstance(block, ResultSummary):
            # The decision comes first.
            console.print(terminal_result(block), *([""] if block.warnings else []))
            warn(block.warnings)
        elif isinstance(block, str):
            # Unwrapped, so that paths and commands can be copied.
            console.print(printable(block), soft_wrap=True)
        else:
            console.print(block)
    if as_json:
        print(json.dumps(value, indent=2, allow_nan=False))


def text_table(grid: TextTable) -> RenderableType:
    """A grid of text, rather than of numbers, for the terminal."""
    return terminal_table(grid, numeric=False)


def note(lines: Iterable[str], style: str = "dim", console: Console | None = None) -> None:
    """Print lines on standard error, or on the given console."""
    for line in lines:
        (console or Console(stderr=True)).print(printable(line, style), soft_wrap=True)


def warn(lines: Iterable[str], console: Console | None = None) -> None:
    """Print each line as a warning, on standard error or on the given console."""
    note((f"Warning: {line}" for line in lines), "yellow", console)


@dataclass
class _Progress:
    """A spinner on a terminal, and a line for each new step in a log."""

    spinner: Status
    quiet: bool
    steps_shown: set[str] = field(default_factory=set)

    def step(self, name: str, done: int, total: int) -> None:
        filled = BAR_WIDTH * done // max(1, total)
        bar = f" {'█' * filled:·<{BAR_WIDTH}}" if total >= BAR_WIDTH else ""
        counter = f"{bar} {done + 1} of {total}" if total > 1 else ""
        self.spinner.update(printable(f"{name}…{counter}"))
        if not sys.stderr.isatty() and name not in self.steps_shown:
            self.steps_shown.add(name)
            note([f"{name}…"])
        elif not sys.stderr.isatty() and total >= MANY_PARTS and done % (total // 5) == 0:
            note([f"{name}…{bar} {done} of {total}"] if done else [])

    def notes(self, lines: Sequence[str]) -> None:
        note(() if self.quiet else lines, console=self.spinner.console)

    def warnings(self, lines: Sequence[str]) -> None:
        warn(lines, console=self.spinner.console)


@contextmanager
def progress_display(*, quiet: bool = False) -> Iterator[None]:
    """Show the progress of the steps that run inside. `quiet` leaves out how files were read."""
    with Console(stderr=True).status("Starting…") as spinner, listening(_Progress(spinner, quiet)):
        _spinners.append(spinner)
        try:
            yield
        finally:
            _spinners.pop()


@dataclass
class StatementPrompt:
    """Shows an SQL statement, and stops the command as Ctrl-C would unless the user says yes."""

    is_refused: bool = False
    """Set after a no, so that the run's other steps stop without asking."""

    def __call__(self, statement: str) -> None:
        if not self.is_refused:
            for spinner in _spinners:
                spinner.stop()
            note(["", *statement.splitlines()], "")
            print("Run this statement? [y/N] ", end="", file=sys.stderr, flush=True)
            self.is_refused = sys.stdin.readline().strip().lower() not in ("y", "yes")
        if self.is_refused:
            raise KeyboardInterrupt
        for spinner in _spinners:
            spinner.start()


def short_path(path: Path) -> str:
    """The path relative to the working folder if it is inside it, and otherwise in full."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def report_line(file: Path) -> str:
    """The line that tells the user where the report is."""
    return f"The report is {short_path(file)}"


def this_command() -> str:
    """The command as the user would have to type it: by name only if it is on their PATH."""
    if shutil.which("interference"):
        return "interference"
    return shlex.quote(short_path(Path(sys.argv[0]).absolute()))
