"""What the lifecycle asks of an engine, and the format in which every engine stores a network."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import pyarrow as pa

from interference_pipeline.arrays import Array, Ints
from interference_pipeline.inputs.interpret.edges import EdgeList, RowCounts
from interference_pipeline.inputs.table import Table
from interference_pipeline.networks.base import Network, NetworkKind
from interference_pipeline.networks.graph import GraphKind
from interference_pipeline.warehouse.files import FileRecord, read_table, write_table

NEIGHBOURS = "graph_neighbours"


@dataclass(frozen=True)
class StoredEdges:
    """A network's ties on disk, in one Parquet file per shard of units."""

    folder: Path
    files: dict[str, FileRecord]
    rows_per_unit: Ints
    """Each unit's number of stored rows."""
    table: str = NEIGHBOURS
    kind: NetworkKind = field(default_factory=GraphKind)

    @property
    def shards(self) -> list[tuple[Path, FileRecord]]:
        """Each shard's file and its record, in the order of the units."""
        names = sorted(name for name in self.files if name.startswith(self.table))
        return [(self.folder / name, self.files[name]) for name in names]


class Engine(ABC):
    """Runs the work that grows with the number of edges or of activity rows."""

    edges_in_memory: ClassVar[bool]
    """Whether the engine brings a network's edges into this process."""

    @abstractmethod
    def totals(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table:
        """See `inputs.totals.Totals`."""

    @abstractmethod
    def store_edges(
        self, edges: EdgeList, folder: Path, table: str = NEIGHBOURS
    ) -> tuple[StoredEdges, RowCounts]:
        """Write the network into the folder. Returns its files, and counts of what went into it."""

    @abstractmethod
    def network(self, stored: StoredEdges) -> Network: ...

    @abstractmethod
    def close(self) -> None: ...


def write_shard(
    folder: Path, table: str, number: int, columns: dict[str, Array]
) -> tuple[str, FileRecord]:
    """Write one shard of a network's table, and give the file's name and record."""
    name = f"{table}.{number:05}.parquet"
    return name, write_table(folder / name, pa.table(columns))


def read_shard(file: Path, record: FileRecord, names: list[str]) -> dict[str, Array]:
    """Those of the named columns that the shard's file has."""
    table = read_table(file, record, names)
    return {name: table[name].to_numpy() for name in table.column_names}
