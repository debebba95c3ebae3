"""Which format a file is in."""

import codecs
import re
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import get_args

from interference_pipeline.choices import Format
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.formats.base import FileFormat
from interference_pipeline.inputs.sources.packing import packing, read_bytes, unpacked_name

START_BYTES = 512
EXPORT, UNPACK = "Export the table as CSV or Parquet", "Unpack it, and name the file or the folder"
UNREAD = {
    rb"(?s).{257}ustar": ("a tar archive", UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", UNPACK),
    rb"\xd0\xcf\x11\xe0": ("an xls workbook, or one with a password", "Save it as plain xlsx"),
    rb"(?s)PK.{28}mimetype": ("an OpenDocument file", "Save it as xlsx or CSV"),
    rb"ORC[\0-\x1f]": ("ORC", EXPORT),
    rb"Obj\x01": ("Avro", EXPORT),
    rb"ARROW1\0": ("Feather", EXPORT),
    rb"SQLite format 3\0": (
        "an SQLite database",
        "Put sqlite:///PATH in an environment variable, and give `connection_env` and `table`",
    ),
    rb"\x93NUMPY": ("a NumPy array", EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", EXPORT),
    rb"(RD[XA][23]\n)?X\n\0\0\0": ("saved R data", EXPORT),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the data with `git lfs pull`"),
    rb"(?i)\s*<(!doctype )?html": ("a web page", "Download the data itself"),
}


@cache
def file_formats() -> dict[Format, FileFormat]:
    return {name: import_module(f"{__package__}.{name}").FORMAT for name in get_args(Format)}


def detect_format(file: Path) -> Format:
    """By its first bytes, and then by its name."""
    start = first_bytes(file)
    for mark, (kind, cure) in UNREAD.items():
        if re.match(mark, start):
            raise InputError(f"{file}: it is {kind}, which is not read. {cure}.")
    for name, known in file_formats().items():
        if known.is_marked(start):
            if known.is_binary and (packed := packing(file)):
                raise InputError(f"{file}: it is {name} packed in {packed}. Unpack it.")
            return name
    suffix = Path(unpacked_name(file)).suffix.lower()
    for name, known in file_formats().items():
        if suffix in known.extensions:
            return name
    return "jsonl" if start.startswith(b'{"') else "text"


def first_bytes(file: Path) -> bytes:
    return next(read_bytes(file, START_BYTES), b"")


def is_blank(file: Path) -> bool:
    start = first_bytes(file)
    return len(start) < START_BYTES and not start.removeprefix(codecs.BOM_UTF8).strip()
