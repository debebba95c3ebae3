"""S3 and Google Cloud Storage. Objects are copied to this machine, and read as files."""

import datetime as dt
import os
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from functools import partial
from hashlib import sha256
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa
import pyarrow.fs

from interference_pipeline.errors import InputError, n_of, read_error
from interference_pipeline.inputs.locate.files import (
    DELTA_LOG,
    TABLE_LOGS,
    find_files,
    is_delta_table,
    replaced_files,
)
from interference_pipeline.progress import show_step
from interference_pipeline.spec import OBJECT_STORES

COPIES_AT_ONCE, CHUNK_BYTES = 8, 16 << 20
CLOCK_SECONDS = 1
"""A store gives an object's time to this precision."""
SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
CURE = "Check the bucket's name, your credentials and the network, then run again."


def is_url(path: str) -> bool:
    """Whether the path is an s3:// or gs:// URL."""
    return path.startswith(OBJECT_STORES)


def objects_fingerprint(url: str) -> list[tuple[str, int, int]]:
    """List each object's key, size and time."""
    with _store_errors(url):
        return [(obj.path, obj.size, obj.mtime_ns) for obj in _list_objects(_connect(url), url)]


class Mirror:
    """A folder under `parent` that holds copies of a URL's objects, as BUCKET/KEY.

    A copy has its object's size and time, which is how a later run knows that it is current.
    """

    def __init__(self, url: str, parent: Path, *, is_kept: bool) -> None:
        self._url, self._is_kept, self.key = url, is_kept, _key(url)
        self.folder = parent.resolve() / sha256(url.encode()).hexdigest()[:16]

    def list_files(self) -> list[Path]:
        """List the objects, fetch any table's log, and return the places of the files with rows.

        Empty files stand in for the objects that have no copy, so that the rules for local folders
        can choose among them.
        """
        with _store_errors(self._url):
            self._store = _connect(self._url)
            objects = {self.folder / e.path: e for e in _list_objects(self._store, self._url)}
            folders = {parent for file in objects for parent in file.parents}
            self._objects = {file: entry for file, entry in objects.items() if file not in folders}
            for old in sorted(self.folder.rglob("*"), reverse=True):
                if old not in (folders if old.is_dir() else self._objects):
                    (old.rmdir if old.is_dir() else old.unlink)()
            for folder in folders:
                folder.mkdir(parents=True, exist_ok=True)
            for file in self._objects:
                if not file.exists():
                    file.touch()
        files = find_files(self.key, self.folder)
        if (self.folder / self.key).is_file():
            return files
        # A Delta log has folders of its own, such as the sidecars of a V2 checkpoint.
        self.fetch([file for file in self._objects if {*file.parts} & {*TABLE_LOGS[:2]}])
        if is_delta_table(self.folder / self.key):
            # Deletion vectors are in files of their own, which the log's list of files lacks.
            self.fetch([file for file in files if file.name.startswith("deletion_vector_")])
        return sorted({*files} - replaced_files(files)) or files

    def fetch(self, files: list[Path]) -> None:
        """Copy the objects of these files, unless their copies are current."""
        entries = {file: self._objects[file] for file in files if file in self._objects}
        if not (new := {file: e for file, e in entries.items() if not _is_current(file, e)}):
            return
        show_step(f"Copying {n_of(len(new), 'object')}")
        age = time.time() - max(entry.mtime_ns for entry in new.values()) / 1e9
        if self._is_kept and abs(age) < CLOCK_SECONDS:
            # Written again within this second, an object would have the same time as its copy.
            time.sleep(CLOCK_SECONDS - age)
        with _store_errors(self._url), ThreadPoolExecutor(COPIES_AT_ONCE) as pool:
            list(pool.map(partial(_download, self._store), new.values(), new))

    def with_urls(self, text: str) -> str:
        """Replace the copies' paths in a message by their objects' URLs."""
        return text.replace(f"{self.folder}/", self._url[: self._url.index("://") + 3])

    @contextmanager
    def naming_urls(self) -> Iterator[None]:
        """Apply `with_urls` to any input error. This also works as a decorator."""
        try:
            yield
        except InputError as error:
            raise InputError(self.with_urls(str(error))) from None


def _is_current(file: Path, entry: Any) -> bool:
    copy = file.stat()
    return bool((copy.st_size, copy.st_mtime_ns) == (entry.size, entry.mtime_ns))


def _download(store: Any, entry: Any, file: Path) -> None:
    """Copy an object. The copy gets the object's time only once it is whole on the disk."""
    with store.open_input_stream(entry.path, compression=None) as stream, file.open("wb") as copy:
        while chunk := stream.read(CHUNK_BYTES):
            copy.write(chunk)
        if copy.tell() != entry.size:
            raise OSError(f"{entry.path} was cut short, or changed while it was read")
        copy.flush()
        os.fsync(copy.fileno())
    os.utime(file, ns=(entry.mtime_ns, entry.mtime_ns))


def _list_objects(store: Any, url: str) -> list[Any]:
    """List the objects that the URL could mean, and the logs of any table that they lie in."""
    parts = PurePosixPath(_key(url)).parts
    fixed_parts = list(takewhile(lambda part: not re.search(r"[*?[]", part), parts))
    if (target := store.get_file_info(_key(url))).is_file and (target.size or "." in parts[-1]):
        entries = [target]
    elif len(fixed_parts) == len(parts) or target.type == pyarrow.fs.FileType.Directory:
        entries = _list_folder(store, _key(url)) + _logs_above(store, parts[:-1])
    else:
        pattern, entries = parts[len(fixed_parts)], _logs_above(store, tuple(fixed_parts))
        for entry in _list_folder(store, "/".join(fixed_parts), deep=False):
            if fnmatchcase(entry.base_name, pattern):
                entries += [entry] if entry.is_file else _list_folder(store, entry.path)
    files = {entry.path: entry for entry in entries if entry.is_file}
    if not files:
        raise InputError(f"{url}: there is no such object. Correct the path.")
    if key := next((path for path in files if {"", ".", ".."} & {*path.split("/")}), None):
        raise InputError(f"{url}: the key {key!r} has an empty part, . or .. in it. Rename it.")
    return [files[path] for path in sorted(files)]


def _list_folder(store: Any, folder: str, *, deep: bool = True) -> list[Any]:
    """List a prefix. Arrow asks for one page of the listing after another."""
    selector = pyarrow.fs.FileSelector(folder, recursive=deep, allow_not_found=True)
    return list(store.get_file_info(selector))


def _logs_above(store: Any, folders: tuple[str, ...]) -> list[Any]:
    """List the table formats' logs in each folder along a path."""
    entries = []
    for depth in range(1, len(folders) + 1):
        # Credentials often grant only their own prefix.
        with suppress(OSError):
            for log in TABLE_LOGS:
                path = "/".join([*folders[:depth], log])
                entries += _list_folder(store, path, deep=log == DELTA_LOG)
    return entries


def _key(url: str) -> str:
    """The URL without its scheme: BUCKET/KEY."""
    return url.partition("://")[2].rstrip("/")


def _connect(url: str) -> Any:
    """Open the URL's store, finding credentials as the cloud's own tools do."""
    if url.startswith("gs://"):
        return pyarrow.fs.GcsFileSystem(retry_time_limit=dt.timedelta(seconds=30))
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if not region:
        bucket = _key(url).partition("/")[0]
        region = "us-east-1" if endpoint else pyarrow.fs.resolve_s3_region(bucket)
    options = {"endpoint_override": endpoint, "connect_timeout": 10, "request_timeout": 60}
    store = pyarrow.fs.S3FileSystem(region=region, **options)
    try:
        store.get_file_info(_key(url))
    except OSError as error:
        # Arrow does not follow S3's redirect to the bucket's own region, but its error names it.
        if redirect := re.search(r"bucket is located in '([\w-]+)'", str(error)):
            return pyarrow.fs.S3FileSystem(region=redirect[1], **options)
        raise
    return store


@contextmanager
def _store_errors(url: str) -> Iterator[None]:
    """Turn the store's errors into the user's, with any credentials removed."""
    try:
        yield
    except InputError:
        raise
    except (OSError, pa.ArrowException) as error:
        reason = str(error)
        for name in filter(os.environ.get, SECRETS):
            reason = reason.replace(os.environ[name], "…")
        # Dagster records an error's context too.
        error.args = (reason,)
        raise read_error(url, OSError(reason), CURE) from None
