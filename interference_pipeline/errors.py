"""The mistakes a user can make. Each message names the place, the cause and the cure."""

import os
import re
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice

MEMORY_VARIABLE = "INTERFERENCE_MEMORY"
INTERRUPTED = re.compile(r"^(Query interrupted|INTERRUPT Error)")
NO_MEMORY = re.compile(
    r"Out of Memory Error|OutOfMemory|bad_alloc|Cannot allocate memory|[mM]alloc of size \d+ failed"
)


class InterferenceError(Exception):
    """A mistake that the user can put right, such as a file that cannot be read.

    Its message names the place, the cause and the cure. The command prints it and exits with 2.

    Examples:
        >>> try:
        ...     cluster("edges.csv", clusters=100, leniency=2)
        ... except InterferenceError as error:
        ...     print(error)
        leniency: must be less than or equal to 0.5, not '2'.
    """


class InputError(InterferenceError, ValueError):
    """A file, a table or a setting cannot be read as it stands."""


class DesignError(InterferenceError, ValueError):
    """The design cannot be drawn, or the drawn design cannot be analyzed."""


class LaunchError(InterferenceError):
    """The step would break a launch rule."""


class NotReady(InterferenceError):
    """There is nothing to analyze so far. Dagster skips the asset and says why."""


class WarehouseError(InterferenceError):
    """Stored data is missing, damaged, too new or cannot be written."""


class ResourceError(InterferenceError):
    """Memory or disk ran out, which is no fault of the input."""


def read_error(name: str, error: BaseException, cure: str) -> InterferenceError:
    """The error to raise when a library cannot read the source `name`.

    That is the source's fault, unless the machine ran out of memory or disk.
    """
    if exhausted := as_resource_error(error):
        return exhausted
    reason = (str(error).strip() or type(error).__name__).splitlines()[0][:300]
    return InputError(f"{name}: it cannot be read ({reason}). {cure}")


def as_resource_error(error: BaseException) -> ResourceError | None:
    """A ResourceError if `error` means that memory or disk ran out, and otherwise None.

    It goes by the text, since libraries pass each other's errors on as text.
    """
    text = str(error)
    if "Out of Memory Error" in text and (limit := os.environ.get(MEMORY_VARIABLE)):
        return ResourceError(
            f"A query needs more than the {limit} that {MEMORY_VARIABLE} allows, even with the "
            "disk's help. Your files are not at fault, and nothing stored was lost. Raise it."
        )
    if isinstance(error, MemoryError) or NO_MEMORY.search(text):
        return ResourceError(
            "The machine ran out of memory. Your files are not at fault, and nothing stored was "
            "lost. Close other programs, use a larger machine, or set `engine: spark`."
        )
    if "No space left on device" in text or "Disk quota exceeded" in text:
        return ResourceError(
            "The disk is full. Your files are not at fault, and nothing stored was lost. Free some "
            "space, then run again."
        )
    return None


def is_interruption(error: BaseException | None) -> bool:
    """Whether the error is Ctrl-C, however DuckDB, numba or Dagster has wrapped it."""
    while error is not None:
        if "Interrupt" in type(error).__name__ or INTERRUPTED.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


def missing_extra(what: str, extra: str) -> InputError:
    """The error to raise when `what` needs an optional dependency that is not installed."""
    return InputError(
        f'{what} needs an extra. In the project\'s folder, run: pip install ".[{extra}]"'
    )


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else all of them."""
    choices = list(choices)
    if nearest := get_close_matches(word, choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {preview(choices, 20)}." if choices else "There are none."


def preview(values: Iterable[object], most: int = 5) -> str:
    """The first few values, quoted for a message: `'a', 'b', …`."""
    shown = [repr(str(value)[:80]) for value in islice(values, most + 1)]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")


def quoted(name: str) -> str:
    """A user's name for a metric or a column, set apart so that it is not read as English."""
    return f"“{name}”"


def n_of(number: int, noun: str) -> str:
    """A number with its noun, in the singular or the plural: '1 row', '2,500 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
