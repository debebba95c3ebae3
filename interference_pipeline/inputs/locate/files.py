"""Choosing a source's files, and noticing when they change.

A folder may hold files that must not be read: markers, backups and second downloads, and the
earlier versions that Delta, Iceberg and Hudi tables keep.
"""

import codecs
import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal
from urllib.parse import unquote

import pyarrow as pa

from interference_pipeline.errors import InputError, missing_extra, preview, read_error
from interference_pipeline.inputs.locate import compression

NOT_DATA = re.compile(
    r"\..*|_[^=]*|~\$.*|README.*|(.*[._-])?manifest(\.json)?|.*\.csv\.metadata"
    r"|.*(\.(tmp|temp|crdownload|inprogress|part|partial|filepart|_COPYING_|crc)|~|_\$folder\$)"
)
"""Hidden and unfinished files. As in Spark, _day=1 is a partition. ~$ marks a workbook's lock."""
BACKUP = re.compile(r"\.(bak|orig|old)$")
FORMAT_SUFFIX = re.compile(r"(\.snappy)?\.(csv|tsv|txt|parquet|jsonl?|ndjson|xlsx)$", re.IGNORECASE)
COPY_MARK = re.compile(r"^Copy of |( ?\(\d+\)| - Copy| copy( \d+)?)+$")
"""What a browser or a file manager adds to a copy's name, as in `a (1)` or `Copy of a`."""
DELTA_LOG, STREAM_LOG = "_delta_log", "_spark_metadata"
HUDI_LOG, ICEBERG_LOG = ".hoodie", "metadata"
TABLE_LOGS = (DELTA_LOG, STREAM_LOG, HUDI_LOG, ICEBERG_LOG)
"""The folders in which table formats keep their logs. Only the first two are read."""
OPAQUE_DELTA_FEATURES = {"deletionVectors", "columnMapping"}
"""With these features, a Delta table's files do not say what its rows are."""


@dataclass(frozen=True)
class Location:
    """The files that hold a source's rows."""

    kind: Literal["file", "folder"]
    """One file that was named outright, or else a folder or a pattern."""
    path: Path
    """What messages call the source."""
    files: list[Path]
    copies: Sequence[Path] = ()
    """Files that are skipped, since each only repeats another."""


def locate_files(path: str, base: Path, among: list[Path] | None = None) -> Location:
    """Choose the files to read, given a path or a pattern that is relative to `base`.

    `among` narrows the choice to some of the files that it matches.
    """
    files, place = among or find_files(path, base), resolve_path(path, base)
    if place.is_file():
        return Location("file", place, files)
    files = _live_files(files)
    # Spark and Hadoop leave empty part files beside the full ones.
    files = [file for file in files if not _is_blank(file)] or files[:1]
    copies = _find_copies(files)
    files = sorted({*files} - {*copies})
    return Location("folder", files[0] if len(files) == 1 else place, files, copies)


def resolve_path(path: str, base: Path) -> Path:
    """The absolute form of a user's path."""
    return (base / Path(path).expanduser()).resolve()


def is_delta_table(place: Path) -> bool:
    """Whether this is the folder of a whole Delta table."""
    return (place / DELTA_LOG).is_dir()


def find_files(path: str, base: Path) -> list[Path]:
    """List a file, the files under a folder, or a glob's matches, less markers such as _SUCCESS."""
    pattern = Path(path).expanduser()
    place = base / pattern
    try:
        if place.is_file():
            return [place.resolve()]
        if place.exists() and not place.is_dir():
            raise InputError(f"{place}: this is a pipe or a device. Save the data to a file first.")
        matches = [place] if place.is_dir() else _glob(pattern, base)
        files = {file.resolve() for match in matches for file in _data_files(match)}
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{place}: this path cannot be read ({error}). Correct it.") from None
    if not files:
        raise InputError(f"{os.path.normpath(place)}: there is no such file. Correct the path.")
    return sorted(files)


def files_fingerprint(path: str, base: Path) -> list[tuple[str, int, int, int]]:
    """List each file's name, size and times. The change time catches a copy with its old date."""
    files = find_files(path, base)
    # A DuckDB file's latest rows may still be in its write-ahead log.
    files += [log for file in files[:1] if (log := file.with_name(f"{file.name}.wal")).exists()]
    if not (base / Path(path).expanduser()).is_file():
        # A deletion from a Delta table may change nothing but its log.
        files += [e for f in _parent_folders(files) for e in sorted((f / DELTA_LOG).glob("*.json"))]
    # Folders such as day=2026-03-25 give the rows a column, so they count as part of the name.
    return [
        ("/".join([*_partitions(f.parent), f.name]), s.st_size, s.st_mtime_ns, s.st_ctime_ns)
        for f, s in zip(files, map(Path.stat, files), strict=True)
    ]


def _partitions(path: Path) -> list[str]:
    return [part for part in path.parts if "=" in part]


def _glob(pattern: Path, base: Path) -> Iterator[Path]:
    """Match a pattern. A wildcard finds nothing hidden, but the pattern may name such a folder."""
    # Path.glob takes no absolute pattern.
    for match in glob.iglob(str(pattern), root_dir=base, recursive=True):  # noqa: PTH207
        if all(not NOT_DATA.fullmatch(part) or part in pattern.parts for part in Path(match).parts):
            yield base / match


def _data_files(place: Path) -> list[Path]:
    if not place.is_dir():
        return [place]
    return [f for e in place.iterdir() if not NOT_DATA.fullmatch(e.name) for f in _data_files(e)]


def _is_blank(file: Path) -> bool:
    start = compression.first_bytes(file)
    return len(start) < compression.START_BYTES and not start.removeprefix(codecs.BOM_UTF8).strip()


def _find_copies(files: list[Path]) -> list[Path]:
    """Find the files that are a compressed copy, a backup or a second download of another."""
    zip_folders = {file.with_suffix("") for file in files if file.suffix == ".zip"}

    def origin(file: Path) -> tuple[Path, str]:
        is_in_subfolder = file.parent in zip_folders or file.parent.name in ("tmp", "temp")
        return file.parents[1] if is_in_subfolder else file.parent, COPY_MARK.sub("", _stem(file))

    return [copy for group in _duplicates_by(files, origin) for copy in _repeated_files(group)]


def _repeated_files(files: list[Path]) -> Iterator[Path]:
    """Among files of like names, yield those whose content an earlier one has.

    `a (1).csv` may be another download with other rows, but `a.csv.gz` must be `a.csv`.
    """
    contents: set[bytes] = set()
    stems: dict[str, Path] = {}
    for file in sorted(files, key=lambda file: len(str(file))):
        if (content := _content_hash(file)) in contents:
            yield file
        elif first := stems.get(_stem(file)):
            raise InputError(
                f"{file}: by its name it is a copy of {first.name}, but their contents differ. "
                "Remove the stale one, or rename one if both hold rows of their own."
            )
        contents.add(content)
        stems[_stem(file)] = file


def identical_file_warnings(files: list[Path]) -> list[str]:
    """Warn of files that are the same to the byte, though their names do not say so."""
    # In another partition, the same bytes are other rows.
    return [
        f"the files {preview(file.name for file in group)} are the same, and each was read. If one "
        "is a copy, remove it."
        for by_size in _duplicates_by(files, lambda file: (file.stat().st_size, *_partitions(file)))
        for by_start in _duplicates_by(by_size, lambda file: compression.first_bytes(file, 1 << 16))
        for group in _duplicates_by(by_start, _content_hash)
    ][:3]


def _content_hash(file: Path) -> bytes:
    content = sha256()
    for chunk in compression.read_bytes(file):
        content.update(chunk)
    return content.digest()


def _duplicates_by(files: list[Path], key: Callable[[Path], Hashable]) -> list[list[Path]]:
    """Group the files by a key, and keep the groups of two or more."""
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return [group for group in groups.values() if len(group) > 1]


def _stem(file: Path) -> str:
    """A file's name without its suffixes for a backup, a compression and a format."""
    return FORMAT_SUFFIX.sub("", compression.COMPRESSED_SUFFIX.sub("", BACKUP.sub("", file.name)))


def _live_files(files: list[Path]) -> list[Path]:
    """Drop the files that a table's log does not list, where a path reaches into such tables."""
    for folder in _parent_folders(files):
        is_hudi = (folder / HUDI_LOG).is_dir()
        if is_hudi or any((folder / ICEBERG_LOG).glob("*.metadata.json*")):
            raise InputError(
                f"{folder}: this is {'a Hudi' if is_hudi else 'an Iceberg'} table, whose files "
                "also hold rows that were replaced or deleted. Export its rows to Parquet, or to a "
                "Delta table."
            )
        if is_delta_table(folder):
            current_files = _delta_files(folder, read_singly=True)
        elif (folder / STREAM_LOG).is_dir():
            current_files = _committed_files(folder, files)
        else:
            continue
        files = [file for file in files if file in current_files or folder not in file.parents]
        if not files:
            raise InputError(f"{folder}: the path matches only deleted files. Name the table.")
    return files


def replaced_files(files: list[Path]) -> set[Path]:
    """Find the files that a Delta table's log no longer lists. Only the log is read."""
    old_files: set[Path] = set()
    for folder in _parent_folders(files):
        if is_delta_table(folder):
            parts = {file for file in files if folder in file.parents and file.suffix == ".parquet"}
            old_files |= parts - _delta_files(folder, read_singly=False)
    return old_files


def _delta_files(folder: Path, *, read_singly: bool) -> set[Path]:
    """List the latest version's files. Refuse if they are to be `read_singly`, but cannot be."""
    with delta_table(folder) as table:
        if read_singly and has_opaque_files(table):
            raise InputError(
                f"{folder}: this Delta table can only be read whole. Give that folder as the path."
            )
        paths = pa.table(table.get_add_actions())["path"].to_pylist()
    return {file for path in paths for file in delta_paths(folder, path)}


def has_opaque_files(table: Any) -> bool:
    """Whether a Delta table's files do not say what its rows are."""
    protocol = table.protocol()
    has_feature = OPAQUE_DELTA_FEATURES & {*(protocol.reader_features or ())}
    return bool(has_feature or protocol.min_reader_version == 2)


def delta_paths(folder: Path, path: str) -> list[Path]:
    """The files that a path in a Delta log may mean, as writers differ in how they escape it."""
    return [(folder / name).resolve() for name in (unquote(path), path)]


def _committed_files(folder: Path, files: list[Path]) -> set[Path]:
    """Keep the parts that a Spark stream has logged as finished. Failed tasks leave others."""
    log = "\n".join(e.read_text(errors="replace") for e in (folder / STREAM_LOG).glob("[0-9]*"))
    names = set(re.findall(r'"path": ?"(?:[^"]*/)?([^"/]+)"', log))
    return {file for file in files if file.name in names}


@contextmanager
def delta_table(folder: Path) -> Iterator[Any]:
    """Open a Delta table, and word the errors of reading it within the block."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise missing_extra(f"{folder}: a Delta table", "delta") from None
    try:
        yield DeltaTable(folder)
    except (DeltaError, pa.ArrowException, OSError) as error:
        raise read_error(str(folder), error, "Check that the Delta table is whole.") from None


def _parent_folders(files: list[Path]) -> list[Path]:
    folders = {file.parent for file in files}
    return sorted(folders.union(*(folder.parents for folder in folders)))
