"""Finding a source's files, and noticing when they change."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from interference_pipeline.errors import InputError
from interference_pipeline.inputs.sources import lakes

HIDDEN = re.compile(r"\..*|_[^=]*|~\$.*")
"""As Spark has it, a name such as _day=1 is a partition. ~$ marks a spreadsheet's lock."""
NO_ROWS = re.compile(
    r".*(\.(tmp|temp|crdownload|inprogress|part|partial|filepart|_COPYING_|crc)|~|_\$folder\$)"
    r"|README.*|(.*[._-])?manifest(\.json)?|.*\.csv\.metadata"
)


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
    return not (HIDDEN.fullmatch(name) or NO_ROWS.fullmatch(name))


def is_one_file(path: str, base: Path) -> bool:
    """Whether the path names a file outright, rather than a folder or a pattern."""
    return (base / Path(path).expanduser()).is_file()


def fingerprint(path: str, base: Path) -> list[tuple[str, int, int, int]]:
    """Changes whenever the files do. The change time catches a copy that keeps its old date."""
    files = find_files(path, base)
    # A DuckDB file's latest rows may still be in its write-ahead log.
    files += [log for file in files[:1] if (log := file.with_name(f"{file.name}.wal")).exists()]
    if not is_one_file(path, base):
        files += lakes.logs(files)
    return [(_label(f), s.st_size, s.st_mtime_ns, s.st_ctime_ns) for f in files for s in [f.stat()]]


def _label(file: Path) -> str:
    """Its name, after the folders such as day=2026-03-25 that give its rows a column."""
    return "/".join([*(part for part in file.parent.parts if "=" in part), file.name])
