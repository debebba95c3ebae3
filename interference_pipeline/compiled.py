"""Plumbing for numba's compiled kernels: their decorators, random numbers and threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache

from interference_pipeline.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Output = TypeVar("Output")


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """numba's cache on disk, which an upgrade may leave with the names of types that have moved."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except (ImportError, AttributeError):
            return self.flush()


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the interpreter lock."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    # It raises if neither the package, the user's home nor NUMBA_CACHE_DIR can be written.
    with suppress(RuntimeError):
        compiled._cache = _KernelCache(function)
    return cast(Function, compiled)


def subkernel(function: Function) -> Function:
    """Compile a function that only kernels call. With no entry for Python, it compiles sooner."""
    return cast(Function, numba.extending.register_jitable(error_model="numpy")(function))


uint = cast(Callable[[int], int], np.uint64)
"""Makes an index unsigned, which spares an inner loop the test for a negative one."""


@subkernel
def row_range(starts: Array, row: int) -> range:
    """The positions of one row's entries in a CSR layout, such as one unit's neighbours."""
    return range(uint(starts[row]), uint(starts[row + 1]))


def _prefetch(_typing: object, array: Any, place: Any) -> tuple[Any, Callable[..., None]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into every level of the cache, as data.
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return numba.void(array, place), emit


prefetch: Callable[[Array, int], None] = numba.extending.intrinsic(_prefetch)
"""In a kernel, start fetching array.flat[place]. A place past the end is harmless."""


@subkernel
def prefetch_neighbour(values: Array, neighbours: Array, link: int) -> None:
    """While walking the neighbours in order, start fetching the value of one soon to come."""
    prefetch(values, neighbours[min(link + uint(48), uint(len(neighbours) - 1))])


@subkernel
def next_uniform(state: Array, stream: int) -> float:
    """The next number in [0, 1) of one SplitMix64 stream.

    NumPy may change its generators between releases; this one is fixed, so a seed keeps its draw.
    """
    state[stream] += np.uint64(0x9E3779B97F4A7C15)
    bits = state[stream]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


def thread_map(task: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """Map over all cores, or NUMBA_NUM_THREADS of them. A task must not call this again."""
    if numba.config.NUMBA_NUM_THREADS == 1:
        return [task(item) for item in items]
    return list(_pool(os.getpid()).map(task, items))


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    # Keyed by process because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS)
