"""How long to wait for a database or an automatic run, and waiting no longer than that."""

import math
import os
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Generic, TypeVar

from interference_pipeline.errors import InputError

Value = TypeVar("Value")
UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600}
LONGEST = 10**8


@dataclass(frozen=True)
class TimeLimit:
    """A limit that an environment variable can set."""

    variable: str
    default: str

    @property
    def seconds(self) -> float:
        """Infinite if the variable is 0."""
        text = os.environ.get(self.variable, "").strip() or self.default
        if not (found := re.fullmatch(r"(\d+(?:\.\d+)?) ?([smh]?)", text)):
            raise InputError(
                f"{self.variable} is {text!r}, which is not a length of time. Give one such as "
                "90s, 30m or 2h, or 0 for no limit."
            )
        seconds = float(found[1]) * UNIT_SECONDS[found[2]]
        return seconds if 0 < seconds < LONGEST else math.inf


CONNECTING = TimeLimit("INTERFERENCE_CONNECT_TIMEOUT", "30s")
ANSWERING = TimeLimit("INTERFERENCE_STATEMENT_TIMEOUT", "30m")
AUTOMATIC_RUN = TimeLimit("INTERFERENCE_RUN_TIMEOUT", "4h")


class TimedOut(Exception):
    def __init__(self, limit: TimeLimit) -> None:
        super().__init__(
            f"the database gave no answer in {limit.seconds:g} seconds, the limit that "
            f"{limit.variable} sets"
        )


class BackgroundCall(Generic[Value]):
    """A call in a thread of its own, since native code that blocks ignores Ctrl-C.

    The process can exit while the call is still stuck.
    """

    def __init__(self, call: Callable[[], Value]) -> None:
        self._future: Future[Value] = Future()
        self.thread = threading.Thread(target=self._run, args=[call], daemon=True)
        self.thread.start()

    def result(self, limit: TimeLimit) -> Value:
        """The call's value or error. Raises `TimedOut` if it has neither within the limit."""
        try:
            self._future.exception(min(limit.seconds, LONGEST))
        except TimeoutError:
            raise TimedOut(limit) from None
        return self._future.result()

    @property
    def is_done(self) -> bool:
        return self._future.done()

    def _run(self, call: Callable[[], Value]) -> None:
        try:
            self._future.set_result(call())
        except BaseException as error:
            self._future.set_exception(error)
