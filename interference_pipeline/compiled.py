"""Compiled kernels: their decorator, their random numbers and their threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np

from interference_pipeline.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Output = TypeVar("Output")


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the interpreter lock."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


@kernel
def index(value: int) -> int:
    """Unsigned, which spares an inner loop the test for counting from an array's end."""
    return np.uint64(value)  # type: ignore[return-value]


@kernel
def links(starts: Array, row: int) -> range:
    """The places of one row's neighbours."""
    return range(index(starts[row]), index(starts[row + 1]))


@kernel
def uniform(state: Array, stream: int) -> float:
    """The next number in [0, 1) of one SplitMix64 stream.

    NumPy may change its generators between releases; this one is fixed, so a seed keeps its draw.
    """
    state[stream] += np.uint64(0x9E3779B97F4A7C15)
    bits = state[stream]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


def in_threads(task: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """Map over all cores, or NUMBA_NUM_THREADS of them. A task must not call this again."""
    if numba.config.NUMBA_NUM_THREADS == 1:
        return [task(item) for item in items]
    return list(_pool(os.getpid()).map(task, items))


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    # Keyed by process because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)
