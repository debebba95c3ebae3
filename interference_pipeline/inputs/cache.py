"""A cache of what a stage computed from a source's files. Losing it costs only time.

Each entry's key holds the state of the files that it came from, so a changed file finds no entry.
"""

import json
import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from interference_pipeline.record import digest, file_checksum

SETTLING_SECONDS = 2
"""The least age of a file that is cached. Some file systems' clocks are this coarse."""
INDEX = "index"
"""The file that lists the entries, below a checksum of that list."""


def file_state(file: Path) -> str | None:
    """A text that changes whenever the file does. None if the file is too young to be sure."""
    stat = file.stat()
    if abs(time.time() - stat.st_ctime) < SETTLING_SECONDS:
        return None
    return f"{file} {stat.st_ino} {stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns}"


class AggregateCache:
    """JSON values and files in a folder, loaded and saved by a `with` block.

    An entry may own files, each named by its checksum. Entries that a run does not use are evicted.
    `method` identifies the code that computes the values, and a change in it empties the cache. The
    caller holds a lock on the folder.
    """

    def __init__(self, folder: Path, method: str) -> None:
        self.folder, self._method = folder, method
        self.scratch = folder / "scratch"
        """A folder that is emptied at each run. Its path is fixed, so queries that name it repeat.
        """
        self._entries: dict[str, tuple[Any, list[str]]] = {}
        self._used: set[str] = set()

    def __enter__(self) -> "AggregateCache":
        with suppress(OSError, ValueError):
            checksum, text = (self.folder / INDEX).read_text(encoding="ascii").split("\n")
            if checksum == self._checksum(text):
                self._entries = json.loads(text)
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(parents=True)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        """Save the index. Nothing is synced: whatever a crash tears fails its checksum."""
        # A run that stops early has not yet asked for all that it needs, so it evicts nothing.
        entries = {key: entry for key, entry in self._entries.items() if error or key in self._used}
        in_use, text = {n for _, files in entries.values() for n in files}, json.dumps(entries)
        shutil.rmtree(self.scratch, ignore_errors=True)
        with suppress(OSError):
            (self.folder / INDEX).write_text(f"{self._checksum(text)}\n{text}", encoding="ascii")
            for file in self.folder.iterdir():
                if file.name not in (INDEX, *in_use):
                    file.unlink()

    def get(self, key: object) -> Any:
        """The value stored under the key, or None."""
        self._used.add(name := digest(key))
        return self._entries[name][0] if name in self._entries else None

    def put(self, key: object, value: object, files: list[str] | None = None) -> None:
        """Store a value. `files` are names from `store_file`, which the entry then owns."""
        self._used.add(name := digest(key))
        self._entries[name] = value, files or []

    def get_or_compute(self, key: object, compute: Callable[[], Any]) -> Any:
        if (value := self.get(key)) is None:
            self.put(key, value := compute())
        return value

    def store_file(self, write: Callable[[Path], None]) -> str:
        """Have `write` make a file, and return its name. It lasts while an entry owns it."""
        write(file := self.scratch / uuid.uuid4().hex)
        return file.replace(self.folder / file_checksum(file)).name

    def is_intact(self, name: str) -> bool:
        """Whether a stored file is still there and matches its checksum."""
        return (self.folder / name).is_file() and file_checksum(self.folder / name) == name

    def _checksum(self, text: str) -> str:
        return digest([self._method, str(self.folder), text])
