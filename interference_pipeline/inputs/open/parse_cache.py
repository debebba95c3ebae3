"""Caching what parsing a file found, so that an unchanged file is parsed only if it is queried."""

from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.cache import file_state
from interference_pipeline.inputs.open.request import FileFormat, Request
from interference_pipeline.inputs.table import Part, Table
from interference_pipeline.record import digest

CACHED_FIELDS = (
    *("name", "names", "types", "scan", "notes"),
    *("has_header", "delimiter", "is_empty", "has_loose_quotes"),
)
"""With its warnings, all that opening one part of a folder tells of its table."""


def open_cached(kind: FileFormat, file: Path, request: Request) -> Table:
    """Open a file. If the cache knows it, put off parsing it until a query needs its rows."""
    if not (kind.in_parts and request.cache and (state := file_state(file))):
        return kind.open(file, request)
    settings = request.source.model_dump_json(), [*request.wanted], request.one_column
    key = "opened", state, kind.open.__name__, settings

    @cache
    def opened() -> Table:
        table = kind.open(file, replace(request, label=digest(key)))
        if file_state(file) != state:
            raise InputError(f"{file}: it changed while it was being read. Run again.")
        return table

    def describe() -> dict[str, object]:
        # Caches that are already on disk have the warnings under this key.
        return {f: getattr(opened(), f) for f in CACHED_FIELDS} | {"doubts": opened().read_warnings}

    # Later steps add to a table's notes and warnings, which must not reach the cache.
    known = deepcopy(request.cache.get_or_compute(key, describe))
    known["read_warnings"] = known.pop("doubts")
    part = Part(
        known["name"],
        known["scan"],
        place=lambda row: opened().parts[0].place(row),
        check_rows=lambda: opened().parts[0].check_rows(),
        prepare=opened,
        state=state,
    )
    return Table(source=request.source, parts=[part], scratch=request.scratch, **known)
