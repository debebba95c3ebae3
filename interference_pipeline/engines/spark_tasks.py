"""What runs in Spark's Python workers."""

import gc
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

import duckdb
import numpy as np
import pyarrow as pa
from pyspark import Broadcast, SparkFiles

from interference_pipeline.arrays import Array, Floats, offsets, order_by_group
from interference_pipeline.engines.base import read_shard, write_shard
from interference_pipeline.inputs.sql import connect
from interference_pipeline.inputs.table import ROWS_PER_BATCH, with_input
from interference_pipeline.inputs.type.lookup import ABSENT, Lookup
from interference_pipeline.networks.adjacency import Shard, build_shard, links_by_shard, shard_spans
from interference_pipeline.warehouse.files import FileRecord

Output = TypeVar("Output")
Place = tuple[tuple[Path, FileRecord], tuple[int, int]]
"""A shard's file, and its first unit and the one past its last."""
Links = tuple[Array, Floats | None]

OPEN_SHARDS = 64


@dataclass
class Units:
    """The units' ids. A worker builds their lookup once, for all of its tasks."""

    ids: pa.Array

    @cached_property
    def lookup(self) -> Lookup:
        return Lookup(self.ids)


class Written(NamedTuple):
    """A shard that a worker has written."""

    number: int
    file: tuple[str, FileRecord]
    links: int
    """The number of links that went into it, repeats included."""
    degree: Array


@contextmanager
def _connection() -> Iterator[duckdb.DuckDBPyConnection]:
    with connect(Path(SparkFiles.getRootDirectory())) as connection:
        yield connection.execute("set threads = 1")


def run_query(query: str, rows: pa.Table | None = None) -> Iterator[pa.RecordBatch]:
    with _connection() as connection:
        if rows is not None:
            connection.register("given", rows)
        try:
            yield from connection.sql(query).to_arrow_reader(ROWS_PER_BATCH)
        except OSError as error:
            # That is how Arrow passes on an error in the query.
            raise duckdb.IOException(str(error)) from None


def partition_rows(
    keys: list[str], buckets: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Split each batch by bucket, so that rows with the same keys go to the same one."""
    with _connection() as connection:
        for rows in batches:
            hashed = connection.from_arrow(rows).select(f"hash({', '.join(keys)}) % {buckets} as b")
            bucket = np.asarray(hashed.fetchnumpy()["b"], np.int32)
            order, starts = order_by_group(bucket, buckets), offsets(np.bincount(bucket))
            for number, (start, end) in enumerate(pairwise(starts)):
                if start < end:
                    yield number, rows.take(order[start:end])


def sum_rows(
    keys: list[str], then: str, partitioned: Iterable[tuple[int, pa.RecordBatch]]
) -> Iterator[pa.RecordBatch]:
    """Sum one bucket's rows by their keys, then run the query `then` on those totals as `input`."""
    if batches := [rows for _, rows in partitioned]:
        grouped = ", ".join(keys)
        sums = f"select {grouped}, sum(columns(* exclude ({grouped})))::bigint from given"
        yield from run_query(
            with_input(f"{sums} group by all", then), pa.Table.from_batches(batches)
        )


def partition_links(units: "Broadcast[Units]", query: str) -> Iterator[tuple[int, Links]]:
    """Run the query for edges, and split each batch into links by shard."""
    lookup, spans = units.value.lookup, shard_spans(len(units.value.ids))
    for batch in run_query(query):
        source, target = (lookup.places(end) for end in batch.columns[:2])
        known = (source != ABSENT) & (target != ABSENT)
        weights = batch["weight"].to_numpy()[known] if "weight" in batch.schema.names else None
        partitioned = links_by_shard(spans, source[known], target[known], weights)
        yield from ((number, links) for number, links in enumerate(partitioned) if len(links[0]))


def write_links(
    folder: Path,
    table: str,
    spans: list[tuple[int, int]],
    weighted: bool,
    partitioned: Iterable[tuple[int, Links]],
) -> Iterator[Written]:
    """Build and write the shards whose links this worker was given."""
    by_shard = defaultdict(list)
    for number, links in partitioned:
        by_shard[number].append(links)
    while by_shard:
        number, parts = by_shard.popitem()
        keys = np.concatenate([keys for keys, _ in parts])
        weights = np.concatenate([own for _, own in parts if own is not None]) if weighted else None
        shard = build_shard(*spans[number], keys, weights)
        file = write_shard(folder, table, number, shard.columns(weighted))
        yield Written(number, file, len(keys), np.diff(shard.starts).astype(np.int32))


def run_on_shard(
    task: Callable[..., Output], shared: "Broadcast[tuple[object, ...]]", place: Place
) -> Output:
    found = task(_loaded(*place[0], *place[1]), *shared.value)
    _spare_the_collector()
    return found


@cache
def _spare_the_collector() -> None:
    """Freeze the loaded objects: a worker collects garbage after every task, and they are many."""
    gc.collect()
    gc.freeze()


@lru_cache(maxsize=OPEN_SHARDS)
def _loaded(file: Path, record: FileRecord, first: int, end: int) -> Shard:
    """The shard, unpacked once to the executor's own disk (which Spark clears) and mapped from
    there.
    """
    folder = Path(SparkFiles.getRootDirectory(), f"shard-{record.content}-{first}-{end}")
    names = Shard._fields[1:]
    if not folder.exists():
        columns = read_shard(file, record, ["unit", "neighbour", "weight"])
        starts = offsets(np.bincount(columns["unit"] - first, minlength=end - first))
        arrays = starts, columns["neighbour"], columns.get("weight", np.empty(0))
        (partial := folder.with_suffix(f".{uuid.uuid4().hex}")).mkdir()
        for name, values in zip(names, arrays, strict=True):
            np.save(partial / name, values)
        # Another worker may have been first.
        with suppress(OSError):
            partial.rename(folder)
    # Copy on write, because read-only arrays would need the kernels compiled again.
    return Shard(first, *(np.asarray(np.load(folder / f"{name}.npy", "c")) for name in names))
