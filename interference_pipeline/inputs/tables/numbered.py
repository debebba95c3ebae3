"""A graph source's rows in memory, with numbers for ids. One pass gives them and their counts."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Floats, Ints
from interference_pipeline.compiled import in_threads
from interference_pipeline.inputs.columns.lookup import Numbering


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
        numbering = Numbering()
        parts = [
            [numbering.numbers(end, adding=True) for end in batch.columns[:2]]
            + [np.array(column) for column in batch.columns[2:]]
            for batch in batches
        ]
        columns = in_threads(np.concatenate, zip(*parts, strict=True))
        return cls(numbering.ids, *(columns or [np.empty(0, np.int32)] * 3))

    def ends_by_kind(self) -> pa.Table:
        """How many rows of each kind each id starts and ends."""
        kinds = pc.unique(self.kind).to_pylist() or [0]
        return pa.concat_tables(map(self._ends_of, kinds))

    def _ends_of(self, kind: int) -> pa.Table:
        rows, ids = self.kind == kind, pc.if_else(pc.equal(self.ids, ""), None, self.ids)
        starts, ends = in_threads(
            lambda end: np.bincount(end[rows], minlength=len(ids)), (self.source, self.target)
        )
        counts = {"id": ids, "kind": np.full(len(ids), kind), "ends": ends, "starts": starts}
        return pa.table(counts).filter(starts + ends > 0)
