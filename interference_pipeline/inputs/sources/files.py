"""Finding a source's files and reading their bytes."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from interference_pipeline.errors import InputError

CHUNK_BYTES = 8 << 20
COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}


def find_files(path: str, base: Path) -> list[Path]:
    """A file, the files under a folder, or a glob's matches, less markers such as _SUCCESS."""
    given = Path(path).expanduser()
    place = base / given
    try:
        if place.is_file():
            return [place.resolve()]
        if place.exists() and not place.is_dir():
            raise InputError(f"{place}: this is a pipe or a device. Save the data to a file first.")
        # Path.glob takes no absolute pattern.
        matched = glob.iglob(str(given), root_dir=base, recursive=True)  # noqa: PTH207
        matches = [place] if place.is_dir() else [base / match for match in matched]
        files = {file.resolve() for match in matches for file in _data_files(match)}
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{place}: this path cannot be read ({error}). Correct it.") from None
    if not files:
        raise InputError(f"{os.path.normpath(place)}: there is no such file. Correct the path.")
    return sorted(files)


def _data_files(place: Path) -> Iterator[Path]:
    for entry in place.iterdir() if place.is_dir() else [place]:
        if not entry.name.startswith((".", "_")):
            yield from _data_files(entry) if entry.is_dir() else [entry]


def fingerprint(path: str, base: Path) -> list[tuple[str, int, int, int]]:
    """Changes whenever the files do. The change time catches a copy that keeps its old date."""
    files = find_files(path, base)
    # A DuckDB file's latest rows may still be in its write-ahead log.
    files += [log for file in files[:1] if (log := file.with_name(f"{file.name}.wal")).exists()]
    return [(f.name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for f in files for s in [f.stat()]]


def read_bytes(file: Path) -> Iterator[bytes]:
    """The file's content in chunks, unpacked if it is gzip or zstd, whatever it is called."""
    try:
        with file.open("rb") as raw:
            start = raw.read(4)
        packing = next((c for magic, c in COMPRESSIONS.items() if start.startswith(magic)), None)
        with pa.input_stream(str(file), compression=packing) as stream:
            while chunk := stream.read(CHUNK_BYTES):
                yield chunk
    except PermissionError:
        raise InputError(f"{file}: permission to read it was denied. Grant it.") from None
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{file}: it is cut short or damaged ({error}). Copy it again.") from None
