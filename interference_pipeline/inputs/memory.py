"""What a stage worked out from a source's files, kept for its next run. Losing it costs only time.

Each entry's key holds the state of the files that it came from, so a changed file finds none.
"""

import hashlib
import json
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

SETTLING_SECONDS = 2
"""Some file systems' clocks are that coarse, so a younger file could change and look the same."""
INDEX = "index"


def fingerprint_of(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def file_state(file: Path) -> str | None:
    """What changes whenever the file does. None if it is too young for that to be sure."""
    found = file.stat()
    if abs(time.time() - found.st_ctime) < SETTLING_SECONDS:
        return None
    return f"{file} {found.st_ino} {found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"


def checksum(file: Path) -> str:
    with file.open("rb") as stored:
        return hashlib.file_digest(stored, "sha256").hexdigest()[:32]


class Memory:
    """Values are JSON. An entry may own files in the folder, each named by its checksum."""

    def __init__(self, folder: Path, method: str) -> None:
        self.folder, self._method = folder, method
        self.scratch = folder / "scratch"
        """Emptied at each run. Its path is the same each time, as are the queries that name it."""
        self._entries: dict[str, tuple[Any, list[str]]] = {}
        self._used: set[str] = set()
        with suppress(OSError, ValueError):
            seal, text = (folder / INDEX).read_text(encoding="ascii").split("\n")
            if seal == self._seal(text):
                self._entries = json.loads(text)

    def get(self, key: object) -> Any:
        self._used.add(name := fingerprint_of(key))
        return self._entries[name][0] if name in self._entries else None

    def put(self, key: object, value: object, files: list[str] | None = None) -> None:
        self._used.add(name := fingerprint_of(key))
        self._entries[name] = value, files or []

    def recall(self, key: object, work_out: Callable[[], Any]) -> Any:
        if (value := self.get(key)) is None:
            self.put(key, value := work_out())
        return value

    def keep(self, write: Callable[[Path], None]) -> str:
        """The name of the file that `write` makes. It lasts while an entry owns it."""
        write(file := self.scratch / uuid.uuid4().hex)
        return file.replace(self.folder / checksum(file)).name

    def is_whole(self, name: str) -> bool:
        return (self.folder / name).is_file() and checksum(self.folder / name) == name

    def forget_unused(self) -> None:
        self._entries = {key: entry for key, entry in self._entries.items() if key in self._used}

    def save(self) -> None:
        """Nothing is synced: whatever a crash tears fails its checksum."""
        shutil.rmtree(self.scratch, ignore_errors=True)
        text = json.dumps(self._entries)
        (self.folder / INDEX).write_text(f"{self._seal(text)}\n{text}", encoding="ascii")
        owned = {name for _, files in self._entries.values() for name in files}
        for file in self.folder.iterdir():
            if file.name not in (INDEX, *owned):
                file.unlink()

    def _seal(self, text: str) -> str:
        return fingerprint_of([self._method, str(self.folder), text])


@contextmanager
def remembering(folder: Path, method: str) -> Iterator[Memory]:
    """What another `method` left is dropped. The caller holds a lock on the folder."""
    memory = Memory(folder, method)
    shutil.rmtree(memory.scratch, ignore_errors=True)
    memory.scratch.mkdir(parents=True)
    try:
        yield memory
        # A run that stops early has not yet asked for all that it needs.
        memory.forget_unused()
    finally:
        with suppress(OSError):
            memory.save()
