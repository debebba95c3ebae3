"""S3 and Google Cloud Storage. Objects are copied to scratch space, and read as files."""

import datetime as dt
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from hashlib import sha256
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.fs

from interference_pipeline.errors import InputError, n_of, read_error
from interference_pipeline.inputs.sources import lakes
from interference_pipeline.inputs.sources.files import find_files, is_one_file
from interference_pipeline.inputs.table import Table
from interference_pipeline.progress import show_step
from interference_pipeline.spec import OBJECT_STORES

Value = TypeVar("Value")

COPIES_AT_ONCE, CHUNK_BYTES = 8, 16 << 20
READ_LOGS = (lakes.DELTA_LOG, lakes.STREAM_LOG)
LOGS = (*READ_LOGS, lakes.HUDI_LOG, lakes.ICEBERG_LOG)
SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
CURE = "Check the bucket's name, your credentials and the network, then run again."


def is_url(path: str) -> bool:
    return path.startswith(OBJECT_STORES)


def fingerprint(url: str) -> list[tuple[str, int, int]]:
    with _reaching(url):
        return [(found.path, found.size, found.mtime_ns) for found in _listing(_store(url), url)]


def open_objects(url: str, scratch: Path, open_path: Callable[[str, Path], Table]) -> Table:
    """`open_path` takes a path and the folder that it is relative to."""
    mirror = scratch.resolve() / sha256(url.encode()).hexdigest()[:16]

    def in_the_store(text: str) -> str:
        return text.replace(f"{mirror}/", url[: url.index("://") + 3])

    def worded(step: Callable[..., Value], *arguments: object) -> Value:
        try:
            return step(*arguments)
        except InputError as error:
            raise InputError(in_the_store(str(error))) from None

    if not mirror.exists():
        worded(_copy, url, mirror)
    table = worded(open_path, _key(url), mirror)
    parts = [
        replace(
            part,
            name=in_the_store(part.name),
            place=partial(worded, part.place),
            find_fault=partial(worded, part.find_fault),
        )
        for part in table.parts
    ]
    faults = {at: in_the_store(fault) for at, fault in table.faults.items()}
    return replace(table, name=in_the_store(table.name), parts=parts, faults=faults)


def _copy(url: str, mirror: Path) -> None:
    """Empty files stand in for the objects at first, so that the rules for folders choose."""
    with _reaching(url):
        store, key = _store(url), _key(url)
        listed = {mirror / found.path: found for found in _listing(store, url)}
        for folder in (folders := {above for file in listed for above in file.parents}):
            folder.mkdir(parents=True, exist_ok=True)
        for file in listed.keys() - folders:
            file.touch()

        def fetch(files: list[Path]) -> None:
            with ThreadPoolExecutor(COPIES_AT_ONCE) as pool:
                list(pool.map(lambda file: _download(store, listed[file], file), files))

        files = find_files(key, mirror)
        if not is_one_file(key, mirror):
            # A Delta log has folders of its own, such as the sidecars of a V2 checkpoint.
            fetch([file for file in listed.keys() - folders if {*file.parts} & {*READ_LOGS}])
            files = sorted({*files} - lakes.replaced_files(files))
        show_step(f"Copying {n_of(len(files), 'object')}")
        fetch(files)


def _download(store: Any, found: Any, file: Path) -> None:
    with store.open_input_stream(found.path, compression=None) as stream, file.open("wb") as copy:
        while chunk := stream.read(CHUNK_BYTES):
            copy.write(chunk)
        if copy.tell() != found.size:
            raise OSError(f"{found.path} was cut short, or changed while it was read")


def _listing(store: Any, url: str) -> list[Any]:
    """The objects that the URL could mean, and the logs of any table that they lie in."""
    parts = PurePosixPath(_key(url)).parts
    plain = list(takewhile(lambda part: not re.search(r"[*?[]", part), parts))
    if (named := store.get_file_info(_key(url))).is_file and (named.size or "." in parts[-1]):
        found = [named]
    elif len(plain) == len(parts) or named.type == pyarrow.fs.FileType.Directory:
        found = _under(store, _key(url)) + _logs_above(store, parts[:-1])
    else:
        pattern, found = parts[len(plain)], _logs_above(store, tuple(plain))
        for entry in _under(store, "/".join(plain), deep=False):
            if fnmatchcase(entry.base_name, pattern):
                found += [entry] if entry.is_file else _under(store, entry.path)
    files = {entry.path: entry for entry in found if entry.is_file}
    if not files:
        raise InputError(f"{url}: there is no such object. Correct the path.")
    if odd := [path for path in files if {"", ".", ".."} & {*path.split("/")}]:
        raise InputError(f"{url}: the key {odd[0]!r} has an empty part, . or .. in it. Rename it.")
    return [files[path] for path in sorted(files)]


def _under(store: Any, folder: str, *, deep: bool = True) -> list[Any]:
    """Arrow asks for one page of the listing after another."""
    selector = pyarrow.fs.FileSelector(folder, recursive=deep, allow_not_found=True)
    return list(store.get_file_info(selector))


def _logs_above(store: Any, folders: tuple[str, ...]) -> list[Any]:
    found = []
    for depth in range(1, len(folders) + 1):
        # A key often grants only its own prefix.
        with suppress(OSError):
            for log in LOGS:
                found += _under(
                    store, "/".join([*folders[:depth], log]), deep=log == lakes.DELTA_LOG
                )
    return found


def _key(url: str) -> str:
    """With the bucket in front."""
    return url.partition("://")[2].rstrip("/")


def _store(url: str) -> Any:
    """Credentials are found as the cloud's own tools find them."""
    if url.startswith("gs://"):
        return pyarrow.fs.GcsFileSystem(retry_time_limit=dt.timedelta(seconds=30))
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if not region:
        bucket = _key(url).partition("/")[0]
        region = "us-east-1" if endpoint else pyarrow.fs.resolve_s3_region(bucket)
    store = _s3(region, endpoint)
    try:
        store.get_file_info(_key(url))
    except OSError as error:
        # Arrow does not follow S3's redirect to the bucket's own region, but its error names it.
        if elsewhere := re.search(r"bucket is located in '([\w-]+)'", str(error)):
            return _s3(elsewhere[1], endpoint)
        raise
    return store


def _s3(region: str, endpoint: str | None) -> Any:
    return pyarrow.fs.S3FileSystem(
        region=region, endpoint_override=endpoint, connect_timeout=10, request_timeout=60
    )


@contextmanager
def _reaching(url: str) -> Iterator[None]:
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
