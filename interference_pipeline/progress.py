"""Steps say how far they are and how they read a file; whoever runs them decides how to show it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

Item = TypeVar("Item")


class Listener(Protocol):
    """Whatever shows progress, such as the command's spinner."""

    def step(self, name: str, done: int, total: int) -> None: ...

    def notes(self, lines: Sequence[str]) -> None: ...

    def warnings(self, lines: Sequence[str]) -> None: ...


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_reviewer: ContextVar[Callable[[str], None] | None] = ContextVar("reviewer", default=None)


@contextmanager
def reviewing_statements(review: Callable[[str], None]) -> Iterator[None]:
    """Call `review` with each statement that reads a database's rows, before it runs."""
    token = _reviewer.set(review)
    try:
        yield
    finally:
        _reviewer.reset(token)


def statement_reviewer() -> Callable[[str], None] | None:
    """The function that `reviewing_statements` was given, if any."""
    return _reviewer.get()


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send this listener the progress of the steps that run inside. With none, nothing is shown."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def show_step(step: str, done: int = 0, total: int = 0) -> None:
    """Say which step is running, and how many of its parts are done."""
    if listener := _listener.get():
        listener.step(step, done, total)


def show_notes(notes: Sequence[str]) -> None:
    """Say how a source was read."""
    if listener := _listener.get():
        listener.notes(notes)


def show_warnings(warnings: Sequence[str]) -> None:
    """Give warnings that belong to no result."""
    if listener := _listener.get():
        listener.warnings(warnings)


def track(items: Sequence[Item], step: str) -> Iterator[Item]:
    """Yield the items, and show each as a part of the step."""
    for done, item in enumerate(items):
        show_step(step, done, len(items))
        yield item
