"""Array types and the small array helpers that every layer shares."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Array = NDArray[Any]


def stream_seed(seed: int, *step: object) -> int:
    """The seed of one step's random stream, so that steps never disturb each other."""
    text = "/".join(str(part) for part in (seed, *step))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) >> 1


def random_stream(seed: int, *step: object) -> np.random.Generator:
    """A generator for one step's own random stream; see `stream_seed`."""
    return np.random.default_rng(stream_seed(seed, *step))


def safe_divide(numerator: Array | float, denominator: Array | float) -> Floats:
    """The quotient, or 0 where the denominator is 0, so that an empty group adds 0 to a sum."""
    return np.asarray(numerator / np.where(denominator == 0, np.inf, denominator))


def dot(left: Array, right: Array) -> float:
    """An inner product whose last digits, unlike BLAS's, do not depend on the thread count."""
    return float((left * right).sum())


def group_sums(group: Ints, values: Array, groups: int = 0) -> Floats:
    """The sum of the values in each group, for at least so many `groups`."""
    return np.asarray(np.bincount(group, values, groups), np.float64)


def group_means(group: Ints, values: Array, groups: int = 0) -> Floats:
    """The mean of the values in each group; 0 for an empty group."""
    totals = np.bincount(group, values, minlength=groups)
    return safe_divide(totals, np.bincount(group, minlength=groups))


def order_by_group(group: Ints, groups: int) -> Ints:
    """The indices that sort the entries by group, stably. Narrow keys get a counting sort."""
    return np.argsort(group.astype(np.min_scalar_type(groups)), kind="stable").astype(np.int32)


def offsets(counts: Array) -> Ints:
    """Where each group starts, and the last one ends, when groups lie end to end."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
