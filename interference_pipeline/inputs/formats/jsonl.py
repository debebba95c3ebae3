"""JSON Lines: one object on each line."""

import json
import uuid
from itertools import islice
from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.decoding import TextFile
from interference_pipeline.inputs.sql import file_list, literal
from interference_pipeline.inputs.table import Part, Table


def open_json_lines(file: Path, request: Request) -> Table:
    """Every value is read as text, so that long numeric ids keep their digits."""
    source, scratch = request.source, request.scratch
    copy = scratch / f"{uuid.uuid4().hex}.jsonl"
    with copy.open("w", encoding="utf-8") as out:
        out.writelines(TextFile(file, source.encoding).chunks())

    def records() -> list[int]:
        with copy.open(encoding="utf-8", newline="\n") as lines:
            return [at for at, line in enumerate(lines, 1) if _record(file, at, line) is not None]

    def find_fault() -> None:
        records()

    with copy.open(encoding="utf-8", newline="\n") as lines:
        head = [_record(file, at, line) or {} for at, line in enumerate(islice(lines, 1000), 1)]
    objects = f"from read_ndjson_objects({file_list([copy])}, hive_partitioning = false)"
    part = Part(str(file), objects, find_fault=find_fault)
    table = Table(str(file), source, [], [], [part], objects, scratch, ["JSON Lines"])
    keys = table.run("select distinct unnest(json_keys(json)) as key from input order by 1")
    table.names = list(dict.fromkeys([*(key for r in head for key in r), *keys["key"].to_pylist()]))
    if not table.names:
        raise InputError(f"{file}: it has no rows. Check the export that wrote it.")
    pointers = ["/" + key.replace("~", "~0").replace("/", "~1") for key in table.names]
    columns = ", ".join(f"json ->> {literal(path)} as c{at}" for at, path in enumerate(pointers))
    table.types = ["VARCHAR"] * len(table.names)
    table.scan = f"select {columns} {objects}"
    table.parts = [
        Part(str(file), table.scan, lambda row: f"line {records()[row - 1]:,}", find_fault)
    ]
    return table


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
