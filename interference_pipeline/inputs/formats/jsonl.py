"""JSON Lines: one object on each line."""

import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.inputs.sql import file_list, literal
from interference_pipeline.inputs.table import Part, Table

HEAD_LINES = 1000
NESTED_KEYS, NESTED_DEPTH = 500, 5

Keys = tuple[str, ...]


def open_json_lines(file: Path, request: Request) -> Table:
    """Every value is read as text, so that long numeric ids keep their digits."""
    source, scratch = request.source, request.scratch
    copy = request.place_for_copy()
    with copy.open("w", encoding="utf-8") as out:
        out.writelines(TextFile(file, source.encoding).chunks())

    def records() -> list[int]:
        with copy.open(encoding="utf-8", newline="\n") as lines:
            return [at for at, line in enumerate(lines, 1) if _record(file, at, line) is not None]

    def find_fault() -> None:
        records()

    with copy.open(encoding="utf-8", newline="\n") as lines:
        numbered = enumerate(islice(lines, HEAD_LINES), 1)
        head = [_record(file, at, line) or {} for at, line in numbered]
    objects = f"from read_ndjson_objects({file_list([copy])}, hive_partitioning = false)"
    part = Part(str(file), objects, lambda row: f"line {records()[row - 1]:,}", find_fault)
    table = Table(str(file), source, [], [], [part], objects, scratch, ["JSON Lines"])
    found = table.run("select distinct unnest(json_keys(json)) as key from input order by 1")
    limits.check_columns(str(file), len(found))
    top = dict.fromkeys([*(key for record in head for key in record), *found["key"].to_pylist()])
    if not top:
        raise InputError(f"{file}: it has no rows. Check the export that wrote it.")
    columns: dict[str, Keys] = {key: (key,) for key in top}
    nested = dict.fromkeys(keys for record in head for keys in _nested(record, ()))
    for keys in islice(nested, NESTED_KEYS):
        columns.setdefault(".".join(keys), keys)
    for name in request.wanted:
        if name not in columns and "." in name and _is_anywhere(table, (*name.split("."),)):
            columns[name] = (*name.split("."),)
    values = [f"json ->> {_pointer(keys)}" for keys in columns.values()]
    return table.selecting(values, list(columns), ["VARCHAR"] * len(columns))


def _nested(record: dict[str, object], above: Keys) -> Iterator[Keys]:
    for key, value in record.items():
        if isinstance(value, dict) and len(above) < NESTED_DEPTH:
            yield from _nested(value, (*above, key))
        elif above:
            yield (*above, key)


def _is_anywhere(table: Table, keys: Keys) -> bool:
    query = f"select 1 from input where json_exists(json, {_pointer(keys)}) limit 1"
    return bool(table.run(query).num_rows)


def _pointer(keys: Keys) -> str:
    return literal("".join("/" + key.replace("~", "~0").replace("/", "~1") for key in keys))


def _record(file: Path, number: int, line: str) -> dict[str, object] | None:
    try:
        record = json.loads(line) if line.strip() else None
    except (ValueError, RecursionError):
        record = False
    if record is None or isinstance(record, dict):
        return record
    raise InputError(
        f"{file}, line {number:,}: this is not a JSON object. Write one object on each line."
    )


FORMAT = FileFormat(open_json_lines, [".jsonl", ".ndjson", ".json"], in_parts=True)
