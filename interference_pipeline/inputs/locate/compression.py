"""A file's bytes, decompressed if need be, whatever the file is called."""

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

CHUNK_BYTES, START_BYTES = 8 << 20, 512
SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
"""By compression: a regex for its magic bytes."""
COMPRESSED_SUFFIX = re.compile(r"\.(gz|gzip|zst|zstd|lz4|bz2|xz|zip)$", re.IGNORECASE)
CORRUPTION = (OSError, EOFError, pa.ArrowException, lzma.LZMAError, zlib.error, zipfile.BadZipFile)
"""The exceptions that a damaged or truncated file can raise."""
IGNORED_MEMBER = re.compile(r"(?i)(.*/)?(\.|__MACOSX/|readme|licen[cs]e(?![a-z])).*|.*/")
"""The members of a zip that are not data: folders, hidden files, readmes and licences."""


def read_bytes(file: Path, size: int = CHUNK_BYTES) -> Iterator[bytes]:
    """Yield a file's decompressed content in chunks of `size` bytes."""
    with _read_errors(file), _open_stream(file) as stream:
        while chunk := stream.read(size):
            yield chunk


def first_bytes(file: Path, size: int = START_BYTES) -> bytes:
    """The start of a file's decompressed content."""
    return next(read_bytes(file, size), b"")


def detect_compression(file: Path) -> str | None:
    """Name a file's compression, if any. An .xlsx or .ods file is a zip that does not count."""
    with _read_errors(file):
        with file.open("rb") as stream:
            start = stream.read(10)
        kind = next((name for name, mark in SIGNATURES.items() if re.match(mark, start)), None)
        if kind == "zip":
            with zipfile.ZipFile(file) as archive:
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    return None
    return kind


def uncompressed_name(file: Path) -> str:
    """The name of the file inside, such as a.csv for a.csv.gz."""
    if detect_compression(file) != "zip":
        return COMPRESSED_SUFFIX.sub("", file.name)
    with _read_errors(file), zipfile.ZipFile(file) as archive:
        return PurePosixPath(_only_member(file, archive)).name


def _open_stream(file: Path) -> Any:
    if (kind := detect_compression(file)) in ("bz2", "xz"):
        return bz2.open(file) if kind == "bz2" else lzma.open(file)
    if kind != "zip":
        return pa.input_stream(str(file), compression=kind)
    # An open member keeps the archive's file open.
    with zipfile.ZipFile(file) as archive:
        try:
            return archive.open(_only_member(file, archive))
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(f"{file}: it cannot be unpacked ({error}). Unzip it.") from None


def _only_member(file: Path, archive: zipfile.ZipFile) -> str:
    names = [name for name in archive.namelist() if not IGNORED_MEMBER.fullmatch(name)]
    if len(names) != 1:
        raise InputError(
            f"{file}: this zip holds {n_of(len(names), 'file')} ({preview(names)}). Unzip it, and "
            "name the one to read, or the folder if they are parts of one table."
        )
    return names[0]


@contextmanager
def _read_errors(file: Path) -> Iterator[None]:
    """Turn the exceptions of reading a file into input errors."""
    try:
        yield
    except MemoryError:
        # Arrow's MemoryError is also an ArrowException, but does not mean a damaged file.
        raise
    except PermissionError:
        raise InputError(f"{file}: permission to read it was denied. Grant it.") from None
    except (*CORRUPTION, NotImplementedError, UnicodeError) as error:
        raise InputError(f"{file}: it is cut short or damaged ({error}). Copy it again.") from None
