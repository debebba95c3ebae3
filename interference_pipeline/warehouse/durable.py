"""Writes that survive a crash: a file or a folder appears whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from interference_pipeline.errors import WarehouseError
from interference_pipeline.progress import show_step

PARTIAL = ".partial-"
"""The start of the name of a file or a folder that is still being written or deleted."""


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def move_into_place(source: Path, target: Path) -> None:
    """Flush a finished file or folder to the disk, and rename it to `target`."""
    for path in (*source.rglob("*"), source):
        sync(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir() and target.exists():
        remove_folder(target)
    source.replace(target)
    sync(target.parent)
    sync(target.parent.parent)


def remove_folder(folder: Path) -> None:
    """Rename a folder and then delete it, so that a crash leaves no half of it under its name."""
    shutil.rmtree(folder.replace(_partial_beside(folder)))


@contextmanager
def atomic_write(target: Path) -> Iterator[Path]:
    """Give a path to write a file or a folder at, which replaces `target` if all goes well."""
    partial = _partial_beside(target)
    try:
        with explain_write_errors(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            move_into_place(partial, target)
    finally:
        _discard(partial)


def write_text(target: Path, text: str) -> None:
    """Write a UTF-8 file whole or not at all."""
    with atomic_write(target) as partial:
        partial.write_text(text, encoding="utf-8")


def remove_partials(folder: Path) -> None:
    """Remove what killed writers left in the folder. The caller holds the lock that they held."""
    for partial in folder.glob(f"{PARTIAL}*"):
        _discard(partial)


@contextmanager
def explain_write_errors(place: Path) -> Iterator[None]:
    """Turn an OSError into a WarehouseError that names the place and the cure."""
    try:
        yield
    except OSError as error:
        raise WarehouseError(
            f"{place}: it could not be written ({error.strerror or error}). Nothing stored was "
            "lost. Free some space or grant permission, then run again."
        ) from error


@contextmanager
def locked(file: Path, waiting_for: str) -> Iterator[None]:
    """Hold a file lock. If that takes over a second, show what is being waited for.

    The operating system frees the lock when its holder dies, so none is ever stale.
    """
    lock = FileLock(file)
    with explain_write_errors(file):
        try:
            lock.acquire(timeout=1)
        except Timeout:
            show_step(f"Waiting for {waiting_for}")
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _partial_beside(target: Path) -> Path:
    return target.with_name(f"{PARTIAL}{uuid.uuid4().hex}")


def _discard(partial: Path) -> None:
    if partial.is_dir():
        shutil.rmtree(partial, ignore_errors=True)
    elif partial.exists():
        partial.unlink(missing_ok=True)
