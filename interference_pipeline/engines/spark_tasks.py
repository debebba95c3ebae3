"""What runs in Spark's Python workers. Rows reach Java only once they are few or packed."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyspark import Broadcast, SparkFiles

from interference_pipeline.arrays import Array, offsets
from interference_pipeline.engines.base import read_shard, write_shard
from interference_pipeline.graph.adjacency import Shard, build_shard, links_by_shard, shard_spans
from interference_pipeline.inputs.columns.ids import id_array
from interference_pipeline.inputs.columns.lookup import ABSENT, Lookup
from interference_pipeline.inputs.sql import connect
from interference_pipeline.inputs.table import ROWS_PER_BATCH
from interference_pipeline.warehouse.files import FileRecord, read_table

Output = TypeVar("Output")
Place = tuple[tuple[Path, FileRecord], tuple[int, int]]
"""A shard's file, and its first unit and the one past its last."""

DEALT = pa.schema({"shard": "int32", "keys": "binary", "weights": "binary"})
WRITTEN = "shard int, links long, name string, record string, degree binary"
OPEN_SHARDS = 64


@dataclass
class Units:
    """A worker makes the lookup once, for all its tasks."""

    ids: pa.Array

    @cached_property
    def lookup(self) -> Lookup:
        return Lookup(self.ids)


def run_numbered(
    run: Callable[[str], Iterator[pa.RecordBatch]],
    queries: list[str],
    numbers: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    for number in (n for batch in numbers for n in batch["id"].to_pylist()):
        yield from run(queries[number])


def run_query(query: str) -> Iterator[pa.RecordBatch]:
    with connect(Path(SparkFiles.getRootDirectory())) as connection:
        connection.execute("set threads = 1; set arrow_large_buffer_size = false")
        yield from connection.sql(query).to_arrow_reader(ROWS_PER_BATCH)


def deal_links(units: Broadcast[Units], query: str) -> Iterator[pa.RecordBatch]:
    """For each batch of edges, a row for each shard with its links as bytes."""
    lookup, spans = units.value.lookup, shard_spans(len(units.value.ids))
    for batch in run_query(query):
        source, target = (lookup.places(id_array(end)) for end in batch.columns[:2])
        known = (source != ABSENT) & (target != ABSENT)
        weights = batch["weight"].to_numpy()[known] if "weight" in batch.schema.names else None
        dealt = links_by_shard(spans, source[known], target[known], weights)
        rows = [
            {"shard": at, "keys": keys.tobytes(), "weights": b"" if own is None else own.tobytes()}
            for at, (keys, own) in enumerate(dealt)
            if len(keys)
        ]
        yield pa.RecordBatch.from_pylist(rows, DEALT)


def write_links(
    folder: Path, table: str, spans: list[tuple[int, int]], weighted: bool, rows: pa.Table
) -> pa.Table:
    def joined(name: str, kind: type) -> Array:
        return np.frombuffer(bytearray().join(rows[name].to_pylist()), kind)

    number, keys = rows["shard"][0].as_py(), joined("keys", np.int64)
    shard = build_shard(*spans[number], keys, joined("weights", np.float64) if weighted else None)
    name, record = write_shard(folder, table, number, shard, weighted)
    written = {
        "links": [len(keys)],
        "name": [name],
        "record": [record.model_dump_json()],
        "degree": [np.diff(shard.starts).tobytes()],
    }
    return pa.table({"shard": pa.array([number], pa.int32())} | written)


def run_on_shard(
    task: Callable[..., Output], shared: Broadcast[tuple[object, ...]], place: Place
) -> Output:
    return task(_loaded(*place[0], *place[1]), *shared.value)


@lru_cache(maxsize=OPEN_SHARDS)
def _loaded(file: Path, record: FileRecord, first: int, end: int) -> Shard:
    """Unpacked once to the executor's own disk, which Spark clears, and mapped from there."""
    folder = Path(SparkFiles.getRootDirectory(), f"shard-{record.content}-{first}-{end}")
    names = Shard._fields[1:]
    if not folder.exists():
        owners = read_table(file, record, ["unit"])["unit"].to_numpy()
        starts = offsets(np.bincount(owners - first, minlength=end - first))
        (partial := folder.with_suffix(f".{uuid.uuid4().hex}")).mkdir()
        for name, values in zip(names, (starts, *read_shard(file, record)), strict=True):
            np.save(partial / name, values)
        # Another worker may have been first.
        with suppress(OSError):
            partial.rename(folder)
    # Copy on write, because read-only arrays would need the kernels compiled again.
    return Shard(first, *(np.asarray(np.load(folder / f"{name}.npy", "c")) for name in names))
