"""A hash table from ids to numbers, fast enough for hundreds of millions of rows.

A join in DuckDB or Arrow waits for memory at every id. This table uses open addressing with linear
probing. It prefetches the next ids' slots while it compares the current id, and holds a short id in
the slot itself.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Array, Ints
from interference_pipeline.compiled import kernel, prefetch, subkernel, uint
from interference_pipeline.texts import TEXT

ABSENT = -1
PREFETCH_ROWS = 8
IDS_AT_ONCE = 2**15
SHORT_ID_BYTES = 11
"""An id of up to so many bytes fits in a key, with its length. A longer id's key is a hash."""
LONG, NUMBER = 127 << 56, 2**32 - 1
"""In a slot's second word: the mark of a longer id, and the bits for the id's number plus 1."""


class _Texts(NamedTuple):
    """Text i is letters[starts[i]:starts[i + 1]]."""

    starts: Ints
    letters: Array

    @classmethod
    def of(cls, ids: pa.Array) -> "_Texts":
        ids = ids.cast(TEXT)
        starts, letters = (memoryview(part or bytes(8)).toreadonly() for part in ids.buffers()[1:])
        offsets = np.frombuffer(starts, np.int64, len(ids) + 1, 8 * ids.offset)
        return cls(offsets, np.frombuffer(letters, np.uint8))


class Numbering:
    """Numbers distinct ids in the order in which they first come. No id may be null."""

    def __init__(self, expected: int = 0) -> None:
        self._count = 0
        self._slots = np.zeros((3 * (expected + IDS_AT_ONCE) // 2, 2), np.int64)
        self._texts = _Texts(np.zeros(1, np.int64), np.empty(0, np.uint8))

    @property
    def ids(self) -> pa.Array:
        """The ids, in the order of their numbers."""
        return pa.LargeStringArray.from_buffers(self._count, *map(pa.py_buffer, self._texts))

    def numbers(self, ids: pa.Array, *, adding: bool = False) -> Ints:
        """Look up each id's number. A new id gets one if `adding`, and otherwise is ABSENT."""
        (starts, letters), result = _Texts.of(ids), np.empty(len(ids), np.int32)
        for at in range(0, len(ids), IDS_AT_ONCE):
            texts, out = _Texts(starts[at : at + IDS_AT_ONCE + 1], letters), result[at:]
            if adding:
                self._make_room(texts)
            keys = np.empty((len(texts.starts) - 1, 2), np.int64)
            _fill_keys(texts, keys)
            homes = _home_slots(keys, len(self._slots))
            self._count = _find(
                self._slots, self._texts, self._count, texts, keys, homes, adding, out
            )
        return result

    def _make_room(self, texts: _Texts) -> None:
        most = self._count + len(texts.starts)
        starts, letters = self._texts
        length = starts[self._count] + texts.starts[-1] - texts.starts[0]
        self._texts = _Texts(_grow(starts, most), _grow(letters, length))
        if 4 * most > 3 * len(self._slots):
            entries = self._slots.compress(self._slots[:, 1] != 0, axis=0)
            self._slots = np.zeros((3 * most, 2), np.int64)
            _reinsert(self._slots, entries, _home_slots(entries, len(self._slots)))


class Lookup:
    """Finds ids in a fixed list. Neither the list nor the ids may have nulls."""

    def __init__(self, ids: pa.Array) -> None:
        self._numbering = Numbering(len(ids))
        running_max = np.maximum.accumulate(self._numbering.numbers(ids, adding=True))
        firsts = np.flatnonzero(np.diff(running_max, prepend=np.int32(ABSENT)))
        self._place = np.append(firsts, ABSENT).astype(np.int32)

    def places(self, ids: pa.Array) -> Ints:
        """Find each id's first index in the list, or ABSENT."""
        return self._place[self._numbering.numbers(ids)]


def _grow(values: Array, size: int) -> Array:
    if size <= len(values):
        return values
    grown = np.empty(2 * size, values.dtype)
    grown[: len(values)] = values
    return grown


@kernel
def _fill_keys(texts: _Texts, keys: Ints) -> None:
    """Make each id's key: a short id's letters and length, or a hash like FNV-1a of a long one."""
    starts, letters = texts
    for row in range(len(keys)):
        start, length, first, second = starts[row], starts[row + 1] - starts[row], 0, 0
        if length > SHORT_ID_BYTES:
            second = LONG
            for at in range(length):
                first = (first ^ letters[uint(start + at)]) * 0x100000001B3 + 1
        else:
            for at in range(min(length, 8)):
                first = (first << 8) | letters[uint(start + at)]
            for at in range(8, length):
                second = (second << 8) | letters[uint(start + at)]
            second = (length << 56) | (second << 32)
        keys[row, 0], keys[row, 1] = first, second


@kernel
def _home_slots(keys: Ints, slots: int) -> Ints:
    """Find each key's first slot. Slots follow the hashes' order, so a table grows in order."""
    homes, multiplier = np.empty(len(keys), np.int64), np.uint64(0x9E3779B97F4A7C15)
    for row in range(len(keys)):
        bits = np.uint64(keys[row, 0]) * multiplier + np.uint64(keys[row, 1] >> 32)
        bits = ((bits ^ (bits >> np.uint64(32))) * multiplier) >> np.uint64(32)
        homes[row] = (bits * np.uint64(slots)) >> np.uint64(32)
    return homes


@kernel
def _reinsert(slots: Ints, entries: Ints, homes: Ints) -> None:
    for row, slot in enumerate(homes):
        while slots[slot, 1]:
            slot = _next_slot(slots, slot)
        slots[slot, 0], slots[slot, 1] = entries[row, 0], entries[row, 1]


@kernel
def _find(
    slots: Ints,
    stored_ids: _Texts,
    count: int,
    texts: _Texts,
    keys: Ints,
    homes: Ints,
    adding: bool,
    out: Ints,
) -> int:
    """Fill in each text's number, and return how many ids are known afterwards."""
    (starts, letters), (id_starts, id_letters), last = stored_ids, texts, len(homes) - 1
    for row in range(len(homes)):
        prefetch(slots, 2 * homes[min(row + 3 * PREFETCH_ROWS, last)])
        slot, first, second = homes[row], keys[row, 0], keys[row, 1]
        id_start, length = id_starts[row], id_starts[row + 1] - id_starts[row]
        if second == LONG:
            prefetch(starts, slots[homes[min(row + 2 * PREFETCH_ROWS, last)], 1] & NUMBER)
            prefetch(letters, starts[slots[homes[min(row + PREFETCH_ROWS, last)], 1] & NUMBER] - 1)
        while slots[uint(slot), 1]:
            entry = slots[uint(slot), 1]
            is_same = slots[uint(slot), 0] == first and entry & ~NUMBER == second
            if is_same and second == LONG:
                start = starts[(entry & NUMBER) - 1]
                is_same = starts[entry & NUMBER] - start == length
                for at in range(length * is_same):
                    is_same &= letters[uint(start + at)] == id_letters[uint(id_start + at)]
            if is_same:
                break
            slot = _next_slot(slots, slot)
        if adding and not slots[uint(slot), 1]:
            for at in range(length):
                letters[uint(starts[count] + at)] = id_letters[uint(id_start + at)]
            starts[count + 1] = starts[count] + length
            count += 1
            slots[slot, 0], slots[slot, 1] = first, second | count
        out[row] = (slots[uint(slot), 1] & NUMBER) - 1
    return count


@subkernel
def _next_slot(slots: Ints, slot: int) -> int:
    return (slot + 1) * (slot + 1 < len(slots))
