"""The same queries and kernels on Spark. The driver gets back an entry per unit, never per edge.

Spark only carries bytes between Python workers. Spark SQL would take longer to start than most
of these steps take.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import RDD, Broadcast, SparkContext
from pyspark.errors import PySparkException

from interference_pipeline.arrays import Ints
from interference_pipeline.engines import spark_tasks as tasks
from interference_pipeline.engines.base import NEIGHBOURS, Engine, StoredEdges, write_shard
from interference_pipeline.engines.spark_context import spark_context
from interference_pipeline.errors import InputError
from interference_pipeline.inputs.interpret.edges import EdgeList, RowCounts
from interference_pipeline.inputs.table import Table, union_all, with_input
from interference_pipeline.inputs.totals import count_distinct_sql
from interference_pipeline.networks.adjacency import Shard, build_shard, shard_spans
from interference_pipeline.networks.graph import Graph, GraphKind, StoredLists
from interference_pipeline.spec import Spark

Item = TypeVar("Item")

PIECES_PER_TASK = 16


class SparkEngine(Engine):
    """Starts Spark on first use, so that a run which reuses every version never waits for it."""

    edges_in_memory = False

    def __init__(self, settings: Spark) -> None:
        self.settings, self._cleanup = settings, ExitStack()
        self._graphs: dict[object, Graph] = {}

    @cached_property
    def context(self) -> SparkContext:
        return self._cleanup.enter_context(spark_context(self.settings))

    def totals(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table:
        steps = [([*keys], "from input")]
        if distinct:
            steps.insert(0, ([*keys, distinct], count_distinct_sql("from input", keys, distinct)))
        with _as_input_errors(table):
            queries = self._queries(table, query)
            rows, buckets = queries.flatMap(tasks.run_query), queries.getNumPartitions()
            for group_keys, next_query in steps:
                by_bucket = rows.mapPartitions(partial(tasks.partition_rows, group_keys, buckets))
                add_up = partial(tasks.sum_rows, group_keys, next_query)
                rows = by_bucket.partitionBy(buckets, int).mapPartitions(add_up)
            batches = rows.collect()
        if batches:
            return pa.Table.from_batches(batches)
        return table.head(0).run(count_distinct_sql(query, keys, distinct) if distinct else query)

    def store_edges(
        self, edges: EdgeList, folder: Path, table: str = NEIGHBOURS
    ) -> tuple[StoredEdges, RowCounts]:
        spans, kind = shard_spans(len(edges.units)), edges.source.network_kind
        write = partial(tasks.write_links, folder, table, spans, kind.loaded_columns)
        with _as_input_errors(edges.table), self.broadcast(tasks.Units(edges.units)) as units:
            shards = (
                self._queries(edges.table, edges.source.query)
                .flatMap(partial(tasks.partition_links, units))
                .partitionBy(self._tasks_for(len(spans)), int)
                .mapPartitions(write)
                .collect()
            )
        files, degree = dict(shard.file for shard in shards), np.zeros(len(edges.units), np.int64)
        for shard in shards:
            degree[slice(*spans[shard.number])] = shard.degree
        for number in set(range(len(spans))) - {shard.number for shard in shards}:
            weights = np.empty(0) if edges.weighted else None
            empty = build_shard(*spans[number], np.empty(0, np.int64), weights)
            columns = empty.keeping(kind.loaded_columns).table()
            files.update([write_shard(folder, table, number, columns)])
        links, returned_links = sum(s.links for s in shards), sum(s.returned_links for s in shards)
        counts = RowCounts(links // 2, returned_links // 2)
        return StoredEdges(folder, files, degree, table, kind), counts

    def network(self, stored: StoredEdges) -> Graph:
        if not isinstance(stored.kind, GraphKind):
            raise InputError(stored.kind.unsupported["spark"])
        key = len(stored.rows_per_unit), stored.kind.directed, *stored.shards
        if key not in self._graphs:
            self._graphs[key] = stored.kind.network_of(SparkLists(self, stored))
        return self._graphs[key]

    def close(self) -> None:
        self._graphs = {}
        self.__dict__.pop("context", None)
        self._cleanup.close()

    @contextmanager
    def broadcast(self, value: Item) -> Iterator["Broadcast[Item]"]:
        """A broadcast of the value, which is destroyed when the block ends."""
        variable = self.context.broadcast(value)
        try:
            yield variable
        finally:
            variable.destroy()

    def lasting_broadcast(self, value: Item) -> "Broadcast[Item]":
        """A broadcast of the value, which is destroyed when the engine closes."""
        variable = self.context.broadcast(value)
        self._cleanup.callback(_release, variable.destroy)
        return variable

    def distribute(self, items: list[Item]) -> "RDD[Item]":
        """The items as a cached RDD, so that an item's later tasks go where its first one ran."""
        rdd = self.context.parallelize(items, self._tasks_for(len(items))).cache()
        self._cleanup.callback(_release, rdd.unpersist)
        return rdd

    def _tasks_for(self, pieces: int) -> int:
        """How many tasks to use: few, since each is slow to start, and as many for every core."""
        cores = self.context.defaultParallelism
        return min(pieces, cores * max(1, round(pieces / PIECES_PER_TASK / cores)))

    def _queries(self, table: Table, query: str) -> "RDD[str]":
        """The reader's own query, for each task to run in DuckDB on a few pieces of the table."""
        for part in table.parts:
            part.prepare()
        scans = [
            scan for part in table.parts for scan in (part.pieces() if part.pieces else [part.scan])
        ]
        step = self._tasks_for(len(scans))
        queries = [with_input(union_all(scans[at::step]), query) for at in range(step)]
        return self.context.parallelize(queries, step)


class SparkLists(StoredLists):
    """Neighbour lists that stay on Spark's executors."""

    def __init__(self, engine: SparkEngine, stored: StoredEdges) -> None:
        self._engine, self._stored = engine, stored

    @cached_property
    def undirected(self) -> Graph:
        return SparkGraph(self._stored.rows_per_unit, partial(self._map_shards, None))

    def view(self, task: Callable[..., Shard], *shared: object) -> Graph:
        view = tasks.View(uuid.uuid4().hex, task, self._engine.lasting_broadcast(shared))
        map_shards = partial(self._map_shards, view)
        return SparkGraph(np.concatenate(map_shards(tasks.degree_task)), map_shards)

    @cached_property
    def _rdd(self) -> "RDD[tasks.ShardLocation]":
        spans = shard_spans(len(self._stored.rows_per_unit))
        return self._engine.distribute(list(zip(self._stored.shards, spans, strict=True)))

    def _map_shards(
        self, view: tasks.View | None, task: Callable[..., Item], *shared: object
    ) -> list[Item]:
        with self._engine.broadcast(shared) as arguments:
            return self._rdd.map(partial(tasks.run_on_shard, view, task, arguments)).collect()


class SparkGraph(Graph):
    """A graph whose shards stay on Spark's executors."""

    def __init__(self, degree: Ints, map_shards: Callable[..., list[Any]]) -> None:
        super().__init__(degree)
        self._map_shards = map_shards

    def map_shards(self, task: Callable[..., Item], *shared: object) -> list[Item]:
        return self._map_shards(task, *shared)


def _release(release: Callable[[], object]) -> None:
    """Release a cached RDD or a broadcast. After Ctrl-C, Spark may be gone already."""
    with suppress(Py4JError, OSError):
        release()


@contextmanager
def _as_input_errors(table: Table) -> Iterator[None]:
    """Word a DuckDB error on an executor as the table's fault, as it would be locally."""
    try:
        yield
    except (Py4JError, PySparkException) as error:
        for line in str(error).splitlines():
            if "duckdb." in line and "Exception: " in line:
                raise table.explain_error(Exception(line)) from None
        raise
