"""Code that later stages need, made ready while Python or a core would stand idle."""

import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module

from interference_pipeline.compiled import load_numba


@contextmanager
def preloading() -> Iterator[None]:
    """Slow imports, while DuckDB scans. They end with the block, so none is met half done."""
    with ThreadPoolExecutor(1) as background:
        background.submit(_load)
        yield


def compiling_ahead() -> "subprocess.Popen[bytes]":
    """Another process compiles the kernels, which would otherwise be half of a first demo."""
    command = [sys.executable, "-P", "-m", f"{__package__}.warm_up"]
    return subprocess.Popen(command, stderr=subprocess.DEVNULL)


def _load() -> None:
    load_numba()
    import_module("interference_pipeline.report.page")
