"""The seam between the lifecycle and where its heavy work runs, and the format both sides write."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Array, Floats, Ints, offsets
from interference_pipeline.compiled import in_threads
from interference_pipeline.graph.adjacency import Shard, shard_spans
from interference_pipeline.graph.market import Network, Pairs, Sides
from interference_pipeline.inputs.interpret.edges import EdgeList
from interference_pipeline.inputs.table import Table
from interference_pipeline.warehouse.files import FileRecord, read_table, write_table

NEIGHBOURS = "graph_neighbours"


@dataclass(frozen=True)
class StoredEdges:
    """A graph's neighbour lists on disk, a Parquet file to a shard."""

    folder: Path
    files: dict[str, FileRecord]
    degree: Ints
    table: str = NEIGHBOURS
    sides: Sides | None = None
    """If it is a two-sided log. Then the lists, and `degree`, are of each unit's buyers."""

    @property
    def shards(self) -> list[tuple[Path, FileRecord]]:
        return [
            (self.folder / n, r) for n, r in sorted(self.files.items()) if n.startswith(self.table)
        ]


class Engine(ABC):
    holds_edges: ClassVar[bool]
    """Whether a graph's edges come into this process."""

    @abstractmethod
    def totals(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table:
        """See `inputs.totals.Totals`."""

    @abstractmethod
    def store_edges(
        self, edges: EdgeList, folder: Path, table: str = NEIGHBOURS
    ) -> tuple[StoredEdges, int]:
        """Write the neighbour lists, and count the rows that went into them."""

    @abstractmethod
    def graph(self, stored: StoredEdges) -> Network: ...

    @abstractmethod
    def close(self) -> None: ...


def write_shard(
    folder: Path, table: str, number: int, shard: Shard, weighted: bool
) -> tuple[str, FileRecord]:
    columns = {"unit": shard.owners, "neighbour": shard.neighbours}
    name = f"{table}.{number:05}.parquet"
    return name, write_table(
        folder / name, pa.table(columns | ({"weight": shard.weights} if weighted else {}))
    )


def write_pairs(folder: Path, table: str, pairs: Pairs) -> dict[str, FileRecord]:
    """In shards too. A buyer's total is on each of its rows."""

    def write(number: int) -> tuple[str, FileRecord]:
        first, end = spans[number]
        starts, name = pairs.starts[first : end + 1], f"{table}.{number:05}.parquet"
        rows = slice(starts[0], starts[-1])
        columns = {
            "unit": np.repeat(np.arange(first, end, dtype=np.int32), np.diff(starts)),
            "via": pairs.buyers[rows],
            "weight": pairs.weights[rows],
            "via_total": pairs.totals[pairs.buyers[rows]],
        }
        return name, write_table(folder / name, pa.table(columns))

    spans = shard_spans(len(pairs.starts) - 1)
    return dict(in_threads(write, range(len(spans))))


def read_pairs(stored: StoredEdges) -> Pairs:
    def read(shard: tuple[Path, FileRecord]) -> list[Array]:
        return [part.to_numpy() for part in read_table(*shard, ["via", "weight", "via_total"])]

    buyers, weights, own = map(np.concatenate, zip(*in_threads(read, stored.shards), strict=True))
    totals = np.zeros(int(buyers.max(initial=0)) + 1)
    totals[buyers] = own
    return Pairs(offsets(stored.degree), buyers, weights, totals)


def read_shard(file: Path, record: FileRecord) -> tuple[Ints, Floats]:
    """The shard's neighbours and weights."""
    table = read_table(file, record, ["neighbour", "weight"])
    weights = table["weight"].to_numpy() if "weight" in table.column_names else np.empty(0)
    return table["neighbour"].to_numpy(), weights
