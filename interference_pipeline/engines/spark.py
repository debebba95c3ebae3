"""The same queries and kernels on Spark. The driver gets back an entry per unit, never per edge."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import RDD, Broadcast
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession, functions
from pyspark.sql.pandas.types import from_arrow_schema

from interference_pipeline.engines import spark_tasks as tasks
from interference_pipeline.engines.base import (
    NEIGHBOURS,
    Engine,
    StoredEdges,
    write_shard,
)
from interference_pipeline.engines.spark_session import spark_session
from interference_pipeline.errors import InputError
from interference_pipeline.graph.adjacency import Graph, build_shard, shard_spans
from interference_pipeline.inputs.table import Table, over, union
from interference_pipeline.inputs.tables.edges import EdgeList
from interference_pipeline.spec import NO_MARKET_ON_SPARK, Spark
from interference_pipeline.warehouse.files import FileRecord

Output = TypeVar("Output")

PIECES_PER_TASK = 16


class SparkEngine(Engine):
    """Starts Spark on first use, so that a run which reuses every version never waits for it."""

    holds_edges = False

    def __init__(self, settings: Spark) -> None:
        self.settings, self._open = settings, ExitStack()
        self._graphs: dict[object, SparkGraph] = {}

    @cached_property
    def session(self) -> SparkSession:
        return self._open.enter_context(spark_session(self.settings))

    def totals(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table:
        with _blaming(table):
            schema = table.head(0).run(query).schema
            rows = self._each(self._queries(table, query), tasks.run_query, schema)
            added = [name for name in rows.columns if name not in (*keys, distinct)]
            sums = [functions.sum(name).alias(name) for name in added]
            if distinct:
                rows = rows.groupBy(*keys, distinct).agg(*sums)
                sums = [functions.count_if(functions.col(name) > 0).alias(name) for name in added]
            return rows.groupBy(*keys).agg(*sums).toArrow()

    def store_edges(
        self, edges: EdgeList, folder: Path, table: str = NEIGHBOURS
    ) -> tuple[StoredEdges, int]:
        spans, queries = (
            shard_spans(len(edges.units)),
            self._queries(edges.table, edges.source.query),
        )
        write = partial(tasks.write_links, folder, table, spans, edges.weighted)
        with _blaming(edges.table), self.sent(tasks.Units(edges.units)) as units:
            written = (
                self._each(queries, partial(tasks.deal_links, units), tasks.DEALT)
                .repartition(self.tasks_for(len(spans)), "shard")
                .groupBy("shard")
                .applyInArrow(lambda rows: write(rows), tasks.WRITTEN)
                .collect()
            )
        files = {row.name: FileRecord.model_validate_json(row.record) for row in written}
        degree = np.zeros(len(edges.units), dtype=np.int64)
        for row in written:
            degree[slice(*spans[row.shard])] = np.frombuffer(row.degree, np.int64)
        for number in set(range(len(spans))) - {row.shard for row in written}:
            empty = build_shard(*spans[number], np.empty(0, np.int64), None)
            files.update([write_shard(folder, table, number, empty, edges.weighted)])
        return StoredEdges(folder, files, degree, table), sum(row.links for row in written) // 2

    def graph(self, stored: StoredEdges) -> Graph:
        if stored.sides:
            raise InputError(NO_MARKET_ON_SPARK)
        if (key := (len(stored.degree), *stored.shards)) not in self._graphs:
            self._graphs[key] = SparkGraph(self, stored)
        return self._graphs[key]

    def close(self) -> None:
        self._graphs = {}
        self.__dict__.pop("session", None)
        self._open.close()

    def tasks_for(self, pieces: int) -> int:
        """Few, since each costs a tenth of a second, but one for every core."""
        cores = self.session.sparkContext.defaultParallelism
        return min(pieces, cores * max(1, round(pieces / PIECES_PER_TASK / cores)))

    @contextmanager
    def sent(self, value: Output) -> Iterator[Broadcast[Output]]:
        sent = self.session.sparkContext.broadcast(value)
        try:
            yield sent
        finally:
            sent.destroy()

    def spread(self, items: list[Output]) -> "RDD[Output]":
        """Kept on the executors, so that an item's later tasks go where its first one ran."""
        spread = self.session.sparkContext.parallelize(items, self.tasks_for(len(items))).cache()
        self._open.callback(spread.unpersist)
        return spread

    def _queries(self, table: Table, query: str) -> list[str]:
        """The reader's own query, for an executor to run in DuckDB on a few pieces of the table."""
        for part in table.parts:
            part.prepare()
        scans = [
            scan for part in table.parts for scan in (part.pieces() if part.pieces else [part.scan])
        ]
        step = self.tasks_for(len(scans))
        return [over(union(scans[at::step]), query) for at in range(step)]

    def _each(
        self, queries: list[str], run: Callable[[str], Iterator[pa.RecordBatch]], schema: pa.Schema
    ) -> DataFrame:
        numbers = self.session.range(len(queries), numPartitions=len(queries))
        task = partial(tasks.run_numbered, run, queries)
        return numbers.mapInArrow(lambda batches: task(batches), from_arrow_schema(schema))


class SparkGraph(Graph):
    def __init__(self, engine: SparkEngine, stored: StoredEdges) -> None:
        super().__init__(stored.degree)
        self._engine = engine
        self._shards = list(zip(stored.shards, shard_spans(self.units), strict=True))

    @cached_property
    def _spread(self) -> "RDD[tasks.Place]":
        return self._engine.spread(self._shards)

    def map_shards(self, task: Callable[..., Output], *shared: object) -> list[Output]:
        with self._engine.sent(shared) as sent:
            return self._spread.map(partial(tasks.run_on_shard, task, sent)).collect()


@contextmanager
def _blaming(table: Table) -> Iterator[None]:
    """An executor's DuckDB error is the file's fault, and is worded as it would be locally."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (Py4JError, PySparkException) as error:
        for line in str(error).splitlines():
            if "duckdb." in line and "Exception: " in line:
                raise table.fault(Exception(line)) from None
        raise
