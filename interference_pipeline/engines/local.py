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
from interference_pipeline.inputs.interpret.edges import EdgeList, RowCounts
from interference_pipeline.inputs.table import Table
from interference_pipeline.inputs.totals import local_totals
from interference_pipeline.networks.adjacency import shard_spans
from interference_pipeline.networks.base import Network


class LocalEngine(Engine):
    """Runs in this process. It caches the last network of each stored table for a run's assets."""

    edges_in_memory = True

    def __init__(self) -> None:
        self._cache: dict[str, tuple[object, Network]] = {}

    def totals(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table:
        return local_totals(table, query, keys, distinct)

    def store_edges(
        self, edges: EdgeList, folder: Path, table: str = NEIGHBOURS
    ) -> tuple[StoredEdges, RowCounts]:
        build, counts = edges.build_network()
        spans = shard_spans(len(build.rows_per_unit))
        files = thread_map(
            lambda at: write_shard(folder, table, at, build.shard_columns(*spans[at])),
            range(len(spans)),
        )
        shards = StoredEdges(folder, dict(files), build.rows_per_unit, table, build.network.kind)
        self._cache[table] = _cache_key(shards), build.network
        return shards, counts

    def network(self, stored: StoredEdges) -> Network:
        if stored.table not in self._cache or self._cache[stored.table][0] != _cache_key(stored):
            self._cache[stored.table] = _cache_key(stored), _load_network(stored)
        return self._cache[stored.table][1]

    def close(self) -> None:
        self._cache = {}


def _load_network(stored: StoredEdges) -> Network:
    shards = thread_map(lambda shard: read_shard(*shard, stored.kind.loaded_columns), stored.shards)
    # Popping lets go of each column's parts as soon as they are joined.
    columns = {name: np.concatenate([s.pop(name) for s in shards]) for name in list(shards[0])}
    return stored.kind.load(stored.rows_per_unit, columns)


def _cache_key(stored: StoredEdges) -> tuple[object, ...]:
    """What tells stored networks apart: the number of units, the kind, and the shards' hashes."""
    return (
        len(stored.rows_per_unit),
        stored.kind.sides,
        stored.kind.directed,
        *(record.content for _, record in stored.shards),
    )
