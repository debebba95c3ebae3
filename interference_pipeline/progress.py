"""Steps say how far they are and how they read a file; whoever runs them decides how to show it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, TypeVar

Item = TypeVar("Item")


class Listener(Protocol):
    def step(self, name: str, done: int, total: int) -> None: ...

    def notes(self, lines: Sequence[str]) -> None: ...

    def warnings(self, lines: Sequence[str]) -> None: ...


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(step: str, done: int = 0, total: int = 0) -> None:
    if listener := _listener.get():
        listener.step(step, done, total)


def tell(notes: Sequence[str]) -> None:
    if listener := _listener.get():
        listener.notes(notes)


def warn(warnings: Sequence[str]) -> None:
    """For those that belong to no result."""
    if listener := _listener.get():
        listener.warnings(warnings)


def track(items: Sequence[Item], step: str) -> Iterator[Item]:
    for done, item in enumerate(items):
        announce(step, done, len(items))
        yield item
