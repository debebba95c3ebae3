"""The mistakes a user can make. Each message names the place, the cause and the cure."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice


class InterferenceError(Exception):
    """Something the user can put right. The command prints it and exits with 2."""


class InputError(InterferenceError, ValueError):
    """A file, a table or a setting cannot be read as it stands."""


class DesignError(InterferenceError, ValueError):
    """The design cannot be drawn, or the drawn design cannot be analyzed."""


class LaunchError(InterferenceError):
    """The step would break a launch rule."""


class NotYet(InterferenceError):
    """There is nothing to analyze so far. Dagster skips the asset and says why."""


class WarehouseError(InterferenceError):
    """Stored data is missing, damaged, too new or cannot be written."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else all of them."""
    choices = list(choices)
    if nearest := get_close_matches(word, choices, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {some(choices, 20)}." if choices else "There are none."


def some(values: Iterable[object], most: int = 5) -> str:
    """The first few values, quoted, for a message."""
    shown = [repr(str(value)[:80]) for value in islice(values, most + 1)]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")


def count(number: int, noun: str) -> str:
    """'1 row', '2,500 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
