"""DuckDB and threads on this machine."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from interference_pipeline.compiled import thread_map
from interference_pipeline.engines.base import (
    NEIGHBOURS,
    Engine,
    StoredEdges,
    read_shard,
    write_shard,
)
from interference_pipeline.inputs.interpret.edges import EdgeList
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.networks.adjacency import shard_spans
from interference_pipeline.networks.base import Network


class LocalEngine(Engine):
    """Keeps the last network of each stored table in memory, since a run's assets share it."""

    edges_in_memory = True

    def __init__(self) -> None:
        self._kept: dict[str, tuple[object, Network]] = {}

    def totals(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table:
        return local_totals(table, query, keys, distinct)

    def store_edges(
        self, edges: EdgeList, folder: Path, table: str = NEIGHBOURS
    ) -> tuple[StoredEdges, int]:
        built, matched = edges.build_network()
        spans = shard_spans(len(built.lengths))
        files = thread_map(
            lambda at: write_shard(folder, table, at, built.shard_columns(*spans[at])),
            range(len(spans)),
        )
        stored = StoredEdges(folder, dict(files), built.lengths, table, built.network.kind)
        self._kept[table] = _identity(stored), built.network
        return stored, matched

    def network(self, stored: StoredEdges) -> Network:
        if stored.table not in self._kept or self._kept[stored.table][0] != _identity(stored):
            self._kept[stored.table] = _identity(stored), _read(stored)
        return self._kept[stored.table][1]

    def close(self) -> None:
        self._kept = {}


def _read(stored: StoredEdges) -> Network:
    shards = thread_map(lambda shard: read_shard(*shard, stored.kind.loaded_columns), stored.shards)
    # Popping lets go of each column's parts as soon as they are joined.
    columns = {name: np.concatenate([s.pop(name) for s in shards]) for name in list(shards[0])}
    return stored.kind.load(stored.lengths, columns)


def _identity(stored: StoredEdges) -> tuple[object, ...]:
    return len(stored.lengths), stored.kind.sides, *(record.content for _, record in stored.shards)
