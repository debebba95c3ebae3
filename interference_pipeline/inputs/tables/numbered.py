"""A graph source's rows in memory, with numbers for ids. One pass gives them and their counts."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Floats, Ints
from interference_pipeline.compiled import thread_map
from interference_pipeline.inputs.columns.lookup import Numbering

TYPES = np.int32, np.int32, np.int8, np.float64
ROWS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Numbered:
    ids: pa.Array
    """An end is a place here. The empty text stands for no id."""
    source: Ints
    target: Ints
    kind: Ints
    weight: Floats | None = None

    @classmethod
    def of(cls, batches: Iterable[pa.RecordBatch]) -> "Numbered":
        """Their columns are the fields after `ids`, with text for ends."""
        # These grow in place, where joining the batches would need room for all of them twice.
        numbering, columns = Numbering(), [bytearray() for _ in TYPES]
        for batch in batches:
            ends = [numbering.numbers(end, adding=True) for end in batch.columns[:2]]
            for column, values in zip(columns, [*ends, *batch.columns[2:]], strict=False):
                column += np.asarray(values).data
        source, target, kind, weight = map(np.frombuffer, columns, TYPES)
        return cls(numbering.ids, source, target, kind, weight if len(weight) else None)

    def ends_by_kind(self) -> pa.Table:
        """How many rows of each kind each id starts and ends."""
        kinds = pc.unique(self.kind).to_pylist() or [0]
        return pa.concat_tables(map(self._ends_of, kinds))

    def _ends_of(self, kind: int) -> pa.Table:
        def count(end: Ints) -> Ints:
            counts = np.zeros(len(self.ids), np.int64)
            for at in range(0, len(end), ROWS_AT_ONCE):
                rows = slice(at, at + ROWS_AT_ONCE)
                np.add.at(counts, end[rows][self.kind[rows] == kind], 1)
            return counts

        starts, ends = thread_map(count, (self.source, self.target))
        found = pa.table({"id": self.ids, "ends": ends, "starts": starts}).filter(starts + ends > 0)
        found = found.set_column(0, "id", pc.if_else(pc.equal(found["id"], ""), None, found["id"]))
        return found.append_column("kind", pa.array(np.full(len(found), kind, np.int8)))
