"""Long steps say how far they are; whoever runs them decides how to show it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Listener = Callable[[str, int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send (step, parts done, parts in all) to the listener while the block runs."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(step: str, done: int = 0, total: int = 0) -> None:
    if listener := _listener.get():
        listener(step, done, total)


def track(items: Sequence[Item], step: str) -> Iterator[Item]:
    for done, item in enumerate(items):
        announce(step, done, len(items))
        yield item
