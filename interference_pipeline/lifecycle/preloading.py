"""Slow imports that later stages need, done while DuckDB scans and Python would stand idle."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module

from interference_pipeline.compiled import index


@contextmanager
def preloading() -> Iterator[None]:
    """They end with the block, so no later import can meet a module that is half loaded."""
    with ThreadPoolExecutor(1) as background:
        background.submit(_load)
        yield


def _load() -> None:
    # numba loads most of itself when the first kernel is called.
    index(0)
    import_module("interference_pipeline.report.page")
