"""Finding a source's files: those that hold live data, each once."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path

from interference_pipeline.errors import InputError, count, some
from interference_pipeline.inputs.sources import lakes
from interference_pipeline.inputs.sources.packing import PACKED_SUFFIX, read_bytes

HIDDEN = re.compile(r"\..*|_[^=]*|~\$.*")
"""As Spark has it, a name such as _day=1 is a partition. ~$ marks a spreadsheet's lock."""
UNFINISHED = re.compile(
    r".*(\.(tmp|temp|crdownload|inprogress|partial|filepart|_COPYING_|crc)|~|_\$folder\$)"
)
COPY_MARK = re.compile(r"( \(\d+\)| - Copy| copy( \d+)?)(?=\.|$)|\.(bak|orig|old)$")


def find_files(path: str, base: Path) -> list[Path]:
    """A file, the files under a folder, or a glob's matches, less markers such as _SUCCESS."""
    given = Path(path).expanduser()
    place = base / given
    try:
        if place.is_file():
            return [place.resolve()]
        if place.exists() and not place.is_dir():
            raise InputError(f"{place}: this is a pipe or a device. Save the data to a file first.")
        matches = [place] if place.is_dir() else _matches(given, base)
        files = {file.resolve() for match in matches for file in _data_files(match)}
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{place}: this path cannot be read ({error}). Correct it.") from None
    if not files:
        raise InputError(f"{os.path.normpath(place)}: there is no such file. Correct the path.")
    return sorted(files)


def _matches(pattern: Path, base: Path) -> Iterator[Path]:
    """A wildcard finds nothing hidden, but the pattern may name such a folder itself."""
    # Path.glob takes no absolute pattern.
    for match in glob.iglob(str(pattern), root_dir=base, recursive=True):  # noqa: PTH207
        if all(is_data(part) or part in pattern.parts for part in Path(match).parts):
            yield base / match


def _data_files(place: Path) -> Iterator[Path]:
    if place.is_dir():
        for entry in place.iterdir():
            if is_data(entry.name):
                yield from _data_files(entry)
    else:
        yield place


def is_data(name: str) -> bool:
    return not (HIDDEN.fullmatch(name) or UNFINISHED.fullmatch(name))


def is_one_file(path: str, base: Path) -> bool:
    """Whether the path names a file outright, rather than a folder or a pattern."""
    return (base / Path(path).expanduser()).is_file()


def without_copies(files: list[Path]) -> tuple[list[Path], list[str]]:
    """Each file once, though a packed copy or a backup lies beside it, and a note if one did."""
    by_origin = defaultdict(list)
    for file in files:
        by_origin[file.parent, COPY_MARK.sub("", _unpacked(file))].append(file)
    copies: list[Path] = []
    for alike in by_origin.values():
        if len(alike) > 1:
            copies += _copies_among(sorted(alike, key=lambda file: len(file.name)))
    note = f"skipped {count(len(copies), 'file')} held twice ({some(f.name for f in copies)})"
    return sorted(set(files) - set(copies)), [note] if copies else []


def _copies_among(files: list[Path]) -> Iterator[Path]:
    """`a (1).csv` may be another download with other rows, but `a.csv.gz` must be `a.csv`."""
    contents: set[bytes] = set()
    names: dict[str, Path] = {}
    for file in files:
        content, name = sha256(), re.sub(r"\.(bak|orig|old)$", "", _unpacked(file))
        for chunk in read_bytes(file):
            content.update(chunk)
        if content.digest() in contents:
            yield file
        elif name in names:
            raise InputError(
                f"{file}: by its name it is a copy of {names[name].name}, but their contents "
                "differ. Remove the stale one, or rename one if both hold rows of their own."
            )
        contents.add(content.digest())
        names[name] = file


def _unpacked(file: Path) -> str:
    return PACKED_SUFFIX.sub("", file.name)


def fingerprint(path: str, base: Path) -> list[tuple[str, int, int, int]]:
    """Changes whenever the files do. The change time catches a copy that keeps its old date."""
    files = find_files(path, base)
    # A DuckDB file's latest rows may still be in its write-ahead log.
    files += [log for file in files[:1] if (log := file.with_name(f"{file.name}.wal")).exists()]
    if not is_one_file(path, base):
        files += lakes.logs(files)
    return [(f.name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for f in files for s in [f.stat()]]
