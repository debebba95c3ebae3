"""A file's bytes, unpacked if it is compressed, whatever it is called."""

import bz2
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from interference_pipeline.errors import InputError, n_of, preview

CHUNK_BYTES = 8 << 20
PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
PACKED_SUFFIX = re.compile(r"\.(gz|gzip|zst|zstd|lz4|bz2|xz|zip)$", re.IGNORECASE)
DAMAGE = (OSError, EOFError, pa.ArrowException, lzma.LZMAError, zlib.error, zipfile.BadZipFile)
NOT_DATA = re.compile(r"(.*/)?(\.|__MACOSX/|readme|licen[cs]e).*|.*/", re.IGNORECASE)


def read_bytes(file: Path, size: int = CHUNK_BYTES) -> Iterator[bytes]:
    with _reading(file), _unpacked(file) as stream:
        while chunk := stream.read(size):
            yield chunk


def packing(file: Path) -> str | None:
    """A workbook is a zip too, but not a packing of something else."""
    with _reading(file):
        with file.open("rb") as raw:
            start = raw.read(10)
        found = next((name for name, mark in PACKINGS.items() if re.match(mark, start)), None)
        if found == "zip":
            with zipfile.ZipFile(file) as archive:
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    return None
    return found


def unpacked_name(file: Path) -> str:
    if packing(file) != "zip":
        return PACKED_SUFFIX.sub("", file.name)
    with _reading(file), zipfile.ZipFile(file) as archive:
        return PurePosixPath(_only_member(file, archive)).name


@contextmanager
def _unpacked(file: Path) -> Iterator[Any]:
    match packing(file):
        case "zip":
            with zipfile.ZipFile(file) as archive:
                try:
                    member = archive.open(_only_member(file, archive))
                except (RuntimeError, NotImplementedError) as error:
                    raise InputError(
                        f"{file}: it cannot be unpacked ({error}). Unzip it."
                    ) from None
                yield member
        case "bz2":
            with bz2.open(file) as stream:
                yield stream
        case "xz":
            with lzma.open(file) as stream:
                yield stream
        case other:
            with pa.input_stream(str(file), compression=other) as stream:
                yield stream


def _only_member(file: Path, archive: zipfile.ZipFile) -> str:
    names = [name for name in archive.namelist() if not NOT_DATA.fullmatch(name)]
    if len(names) != 1:
        raise InputError(
            f"{file}: this zip holds {n_of(len(names), 'file')} ({preview(names)}). Unzip it, and "
            "name the one to read, or the folder if they are parts of one table."
        )
    return names[0]


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        # Arrow's is an ArrowException too, and no fault of the file's.
        raise
    except PermissionError:
        raise InputError(f"{file}: permission to read it was denied. Grant it.") from None
    except (*DAMAGE, NotImplementedError, UnicodeError) as error:
        raise InputError(f"{file}: it is cut short or damaged ({error}). Copy it again.") from None
