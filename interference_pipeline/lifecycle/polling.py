"""Asking object stores and databases whether they have changed, at most once an interval.

Each request costs the user money. So the last answer is kept in the experiment's cache, where the
sensors and `status` share it. Losing it costs one more request.
"""

import json
import math
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from interference_pipeline.errors import InputError, WarehouseError
from interference_pipeline.inputs.limits import POLL_INTERVAL
from interference_pipeline.inputs.locate.object_stores import is_url
from interference_pipeline.inputs.reader import database_marker, source_fingerprint
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.record import digest
from interference_pipeline.spec import Source
from interference_pipeline.warehouse import durable


class Poll(NamedTuple):
    """What a source said when it was last asked."""

    state: Any = None
    """A value that changes when the source does. None if it is not known."""
    at: float = -math.inf
    is_settled: bool = True
    """Whether it said the same the time before, and so is not in the middle of being loaded."""
    error: str | None = None


def poll(run: RunContext, source: Source, *, now: bool = False) -> Poll:
    """The source's state, as of the last interval or of `now`. Files on disk are always looked at.

    Files that cannot be listed raise an error. A database that cannot be asked has no known state.
    """
    if not (source.connection_env or is_url(source.path)):
        return Poll(source_fingerprint(source, run.home.experiments))
    if source.connection_env and not os.environ.get(source.connection_env):
        return Poll()
    key, last = [source.path, source.connection_env, source.table, source.query], Poll()
    with suppress(TypeError):
        last = Poll(*recall(run, key))
    interval = POLL_INTERVAL.seconds
    is_due = math.isfinite(interval) and not 0 <= time.time() - last.at < interval
    # Objects that were never listed would seem to have changed.
    if now or is_due or (source.path and last == Poll()):
        last = _ask(run, source, last)
        remember(run, key, last)
    if last.error and not source.connection_env:
        raise InputError(last.error)
    return last


def _ask(run: RunContext, source: Source, last: Poll) -> Poll:
    try:
        if source.connection_env:
            state = database_marker(source)
        else:
            state = source_fingerprint(source, run.home.experiments)
    except InputError as error:
        return Poll(None, time.time(), error=str(error))
    return Poll(state, time.time(), digest(state) == digest(last.state))


def recall(run: RunContext, key: object) -> Any:
    """The JSON value that was remembered under this key, or None."""
    with suppress(OSError, ValueError):
        return json.loads(_file(run, key).read_text(encoding="utf-8"))
    return None


def remember(run: RunContext, key: object, value: object) -> None:
    """Keep a JSON value in the experiment's cache, unless the home cannot be written."""
    with suppress(OSError, WarehouseError):
        (file := _file(run, key)).parent.mkdir(parents=True, exist_ok=True)
        durable.write_text(file, json.dumps(value))


def _file(run: RunContext, key: object) -> Path:
    return run.home.cache(run.name) / "polls" / f"{digest(key)}.json"
