"""A file of text that was opened on an earlier run, and is tidied again only if it is needed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.formats.base import Request
from interference_pipeline.inputs.memory import file_state, fingerprint_of
from interference_pipeline.inputs.table import Part, Table

LEARNED = (
    *("name", "names", "types", "scan", "notes", "doubts"),
    *("has_header", "delimiter", "is_empty", "has_loose_quotes"),
)
"""All that opening a file which can be one of many parts tells of it."""


def recalled(open_file: Callable[[Path, Request], Table], file: Path, request: Request) -> Table:
    if not (request.memory and (state := file_state(file))):
        return open_file(file, request)
    settings = request.source.model_dump_json(), [*request.wanted], request.one_column
    key = "opened", state, open_file.__name__, settings

    @cache
    def opened() -> Table:
        table = open_file(file, replace(request, label=fingerprint_of(key)))
        if file_state(file) != state:
            raise InputError(f"{file}: it changed while it was being read. Run again.")
        return table

    def prepare() -> None:
        opened()

    known = request.memory.recall(key, lambda: {name: getattr(opened(), name) for name in LEARNED})
    part = Part(
        known["name"],
        known["scan"],
        place=lambda row: opened().parts[0].place(row),
        find_fault=lambda: opened().parts[0].find_fault(),
        prepare=prepare,
        state=state,
    )
    # Later steps add to a table's notes and doubts, which must not reach the memory.
    own = known | {"notes": [*known["notes"]], "doubts": [*known["doubts"]]}
    return Table(source=request.source, parts=[part], scratch=request.scratch, **own)
