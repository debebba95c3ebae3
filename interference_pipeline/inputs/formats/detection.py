"""Which format a file is in."""

from functools import cache
from importlib import import_module
from pathlib import Path
from typing import get_args

from interference_pipeline.choices import Format
from interference_pipeline.inputs.formats.base import FileFormat
from interference_pipeline.inputs.sources.files import read_bytes


@cache
def file_formats() -> dict[Format, FileFormat]:
    return {name: import_module(f"{__package__}.{name}").FORMAT for name in get_args(Format)}


def detect_format(file: Path) -> Format:
    """By its first bytes, and then by its name."""
    start = next(read_bytes(file), b"")[:64]
    for name, known in file_formats().items():
        if known.is_marked(start):
            return name
    unpacked = file.name.lower().removesuffix(".gz").removesuffix(".zst").removesuffix(".zstd")
    for name, known in file_formats().items():
        if Path(unpacked).suffix in known.extensions:
            return name
    return "jsonl" if start.startswith(b'{"') else "text"
