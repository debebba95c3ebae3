"""DuckDB and threads on this machine."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from interference_pipeline.compiled import in_threads
from interference_pipeline.engines.base import (
    NEIGHBOURS,
    Engine,
    StoredEdges,
    read_pairs,
    read_shard,
    write_pairs,
    write_shard,
)
from interference_pipeline.graph.adjacency import MemoryGraph
from interference_pipeline.graph.market import Market, Network
from interference_pipeline.inputs.interpret.edges import EdgeList
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.totals import local_totals


class LocalEngine(Engine):
    """Keeps the last graph of each kind in memory, since a run's assets all work on it."""

    holds_edges = True

    def __init__(self) -> None:
        self._kept: dict[str, tuple[object, Network]] = {}

    def totals(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table:
        return local_totals(table, query, keys, distinct)

    def store_edges(
        self, edges: EdgeList, folder: Path, table: str = NEIGHBOURS
    ) -> tuple[StoredEdges, int]:
        if sides := edges.source.sides:
            pairs, matched = edges.pairs()
            written = write_pairs(folder, table, pairs)
            stored = StoredEdges(folder, written, np.diff(pairs.starts), table, sides)
            self._kept[table] = _identity(stored), Market(pairs, sides)
            return stored, matched
        graph, matched = edges.in_memory()
        files = in_threads(
            lambda shard: write_shard(folder, table, *shard, edges.weighted),
            enumerate(graph.shards),
        )
        stored = StoredEdges(folder, dict(files), graph.degree, table)
        self._kept[table] = _identity(stored), graph
        return stored, matched

    def graph(self, stored: StoredEdges) -> Network:
        if stored.table not in self._kept or self._kept[stored.table][0] != _identity(stored):
            self._kept[stored.table] = _identity(stored), _read(stored)
        return self._kept[stored.table][1]

    def close(self) -> None:
        self._kept = {}


def _read(stored: StoredEdges) -> Network:
    if stored.sides:
        return Market(read_pairs(stored), stored.sides)
    shards = in_threads(lambda shard: read_shard(*shard), stored.shards)
    return MemoryGraph.from_lists(stored.degree, *map(np.concatenate, zip(*shards, strict=True)))


def _identity(stored: StoredEdges) -> tuple[object, ...]:
    return len(stored.degree), stored.sides, *(record.content for _, record in stored.shards)
