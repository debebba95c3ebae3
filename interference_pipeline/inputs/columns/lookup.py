"""Ids to their places in a list, by the hundred million.

A join in DuckDB or Arrow waits for memory at every id. This hash table asks for what the next ids
will need while it compares the current one.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Array, Ints
from interference_pipeline.compiled import index, kernel, links, prefetch

ABSENT = -1
AHEAD = 8


class _Texts(NamedTuple):
    """Text i is letters[starts[i]:starts[i + 1]]."""

    starts: Ints
    letters: Array

    @classmethod
    def of(cls, ids: pa.Array) -> "_Texts":
        ids = ids.cast(pa.large_string())
        starts, letters = (memoryview(part or bytes(8)).toreadonly() for part in ids.buffers()[1:])
        own = np.frombuffer(starts, np.int64, len(ids) + 1, 8 * ids.offset)
        return cls(own, np.frombuffer(letters, np.uint8))


class Lookup:
    """Neither the list nor what is looked up in it may have nulls."""

    def __init__(self, listed: pa.Array) -> None:
        self._listed = _Texts.of(listed)
        self._slots = np.full(4 << len(listed).bit_length(), ABSENT, np.int32)
        _fill(self._slots, _home_slots(self._listed, len(self._slots)))

    def places(self, ids: pa.Array) -> Ints:
        """Each id's first place in the list, or ABSENT."""
        texts = _Texts.of(ids)
        return _find(self._slots, self._listed, texts, _home_slots(texts, len(self._slots)))


@kernel
def _home_slots(texts: _Texts, slots: int) -> Ints:
    """FNV-1a, mixed once more so that the last letter reaches the bits that are kept."""
    starts, letters = texts
    homes = np.empty(len(starts) - 1, np.int64)
    for row in range(len(homes)):
        bits = np.uint64(0xCBF29CE484222325)
        for at in links(starts, row):
            bits = (bits ^ letters[at]) * np.uint64(0x100000001B3)
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        homes[row] = np.int64(bits >> np.uint64(24)) & (slots - 1)
    return homes


@kernel
def _fill(slots: Ints, homes: Ints) -> None:
    for place, slot in enumerate(homes):
        while slots[slot] != ABSENT:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = place


@kernel
def _find(slots: Ints, listed: _Texts, texts: _Texts, homes: Ints) -> Ints:
    (starts, letters), (own_starts, own_letters) = listed, texts
    found, last = np.empty(len(homes), np.int32), len(homes) - 1
    for row, slot in enumerate(homes):
        prefetch(slots, homes[min(row + 3 * AHEAD, last)])
        prefetch(starts, slots[homes[min(row + 2 * AHEAD, last)]])
        prefetch(letters, starts[slots[homes[min(row + AHEAD, last)]]])
        own, length = own_starts[row], own_starts[row + 1] - own_starts[row]
        while slots[slot] != ABSENT:
            first, end = starts[slots[slot]], starts[slots[slot] + 1]
            same = end - first == length
            for at in range(length * same):
                same &= letters[index(first + at)] == own_letters[index(own + at)]
            if same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        found[row] = slots[slot]
    return found
