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
"""The fields of a `Table` that the cache stores for each file, besides its warnings."""


def open_cached(fmt: FileFormat, file: Path, request: Request) -> Table:
    """Open a file. If the cache knows it, put off parsing it until a query needs its rows."""
    if not (fmt.in_parts and request.cache and (state := file_state(file))):
        return fmt.open(file, request)
    settings = request.source.model_dump_json(), [*request.wanted], request.one_column
    key = "opened", state, fmt.open.__name__, settings

    @cache
    def parse() -> Table:
        table = fmt.open(file, replace(request, label=digest(key)))
        if file_state(file) != state:
            raise InputError(f"{file}: it changed while it was being read. Run again.")
        return table

    def describe() -> dict[str, object]:
        # Caches that are already on disk have the warnings under this key.
        return {f: getattr(parse(), f) for f in CACHED_FIELDS} | {"doubts": parse().read_warnings}

    # Later steps add to a table's notes and warnings, which must not reach the cache.
    fields = deepcopy(request.cache.get_or_compute(key, describe))
    fields["read_warnings"] = fields.pop("doubts")
    part = Part(
        fields["name"],
        fields["scan"],
        place=lambda row: parse().parts[0].place(row),
        check_rows=lambda: parse().parts[0].check_rows(),
        prepare=parse,
        state=state,
    )
    return Table(source=request.source, parts=[part], scratch=request.scratch, **fields)
