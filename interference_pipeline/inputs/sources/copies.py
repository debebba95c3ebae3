"""Files in one folder that hold the same rows twice."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from hashlib import sha256
from pathlib import Path

from interference_pipeline.errors import InputError, preview
from interference_pipeline.inputs.sources.packing import PACKED_SUFFIX, read_bytes

BACKUP = re.compile(r"\.(bak|orig|old)$")
FORMAT_SUFFIX = re.compile(r"(\.snappy)?\.(csv|tsv|txt|parquet|jsonl?|ndjson|xlsx)$", re.IGNORECASE)
COPY_MARK = re.compile(r"^Copy of |( ?\(\d+\)| - Copy| copy( \d+)?)+$")


def copies_among(files: list[Path]) -> list[Path]:
    """Those that are a packed copy, a backup or a second download of another."""
    unzipped = {file.with_suffix("") for file in files if file.suffix == ".zip"}

    def origin(file: Path) -> tuple[Path, str]:
        is_aside = file.parent in unzipped or file.parent.name in ("tmp", "temp")
        return file.parents[1] if is_aside else file.parent, COPY_MARK.sub("", _stem(file))

    return [copy for alike in _groups(files, origin) for copy in _repeats(alike)]


def _repeats(files: list[Path]) -> Iterator[Path]:
    """`a (1).csv` may be another download with other rows, but `a.csv.gz` must be `a.csv`."""
    contents: set[bytes] = set()
    stems: dict[str, Path] = {}
    for file in sorted(files, key=lambda file: len(str(file))):
        if (content := _hashed(read_bytes(file))) in contents:
            yield file
        elif first := stems.get(_stem(file)):
            raise InputError(
                f"{file}: by its name it is a copy of {first.name}, but their contents differ. "
                "Remove the stale one, or rename one if both hold rows of their own."
            )
        contents.add(content)
        stems[_stem(file)] = file


def twins(files: list[Path]) -> list[str]:
    """Doubts about files that are the same to the byte, though their names do not say so."""

    def look(file: Path) -> str:
        # In another partition, the same bytes are other rows.
        return str((file.stat().st_size, [part for part in file.parts if "=" in part]))

    return [
        f"the files {preview(file.name for file in same)} are the same, and each was read. If one "
        "is a copy, remove it."
        for sized in _groups(files, look)
        for alike in _groups(sized, lambda file: next(read_bytes(file, 1 << 16), b""))
        for same in _groups(alike, lambda file: _hashed(read_bytes(file)))
    ][:3]


def _groups(files: list[Path], key: Callable[[Path], Hashable]) -> list[list[Path]]:
    """Those of two or more."""
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return [group for group in groups.values() if len(group) > 1]


def _stem(file: Path) -> str:
    return FORMAT_SUFFIX.sub("", PACKED_SUFFIX.sub("", BACKUP.sub("", file.name)))


def _hashed(chunks: Iterable[bytes]) -> bytes:
    content = sha256()
    for chunk in chunks:
        content.update(chunk)
    return content.digest()
