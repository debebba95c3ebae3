"""The same queries and kernels on Spark. The driver gets back an entry per unit, never per edge."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import Broadcast
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession, functions
from pyspark.sql.pandas.types import from_arrow_schema

from interference_pipeline.arrays import offsets
from interference_pipeline.engines.base import (
    NEIGHBOURS,
    Engine,
    StoredEdges,
    read_shard,
    write_shard,
)
from interference_pipeline.engines.spark_session import spark_session
from interference_pipeline.errors import InputError
from interference_pipeline.graph.adjacency import Graph, Shard, build_shard, link_keys, shard_spans
from interference_pipeline.inputs.formats.parquet import open_arrow
from interference_pipeline.inputs.sql import connect
from interference_pipeline.inputs.table import ROWS_PER_BATCH, Table, over
from interference_pipeline.inputs.tables.edges import EdgeList
from interference_pipeline.spec import NO_MARKET_ON_SPARK, Spark
from interference_pipeline.warehouse.files import FileRecord, read_table

Output = TypeVar("Output")

SHARDS_PER_TASK = 8


class SparkEngine(Engine):
    """Starts Spark on first use, so that a run which reuses every version never waits for it."""

    holds_edges = False

    def __init__(self, settings: Spark) -> None:
        self.settings, self._open = settings, ExitStack()

    @cached_property
    def session(self) -> SparkSession:
        return self._open.enter_context(spark_session(self.settings))

    def totals(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table:
        with _blaming(table):
            rows = self._rows(table, query)
            added = [name for name in rows.columns if name not in (*keys, distinct)]
            sums = [functions.sum(name).alias(name) for name in added]
            if distinct:
                rows = rows.groupBy(*keys, distinct).agg(*sums)
                sums = [functions.count_if(functions.col(name) > 0).alias(name) for name in added]
            return rows.groupBy(*keys).agg(*sums).toArrow()

    def store_edges(
        self, edges: EdgeList, folder: Path, table: str = NEIGHBOURS
    ) -> tuple[StoredEdges, int]:
        spans = shard_spans(len(edges.units))
        with _blaming(edges.table):
            links = self._links(edges).selectExpr("*", f"int(unit div {spans[0][1]}) as shard")
            write = partial(_write_links, folder, table, spans)
            written = (
                links.repartition(len(spans), "shard")
                .groupBy("shard")
                .applyInArrow(
                    lambda rows: write(rows),
                    "shard int, links long, name string, record string, degree binary",
                )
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
        return SparkGraph(self, stored)

    def close(self) -> None:
        self.__dict__.pop("session", None)
        self._open.close()

    def _rows(self, table: Table, query: str) -> DataFrame:
        """Executors run the reader's own query in DuckDB, each on a piece of the table."""
        for part in table.parts:
            part.prepare()
        scans = [
            scan for part in table.parts for scan in (part.pieces() if part.pieces else [part.scan])
        ]
        queries = [over(scan, query) for scan in scans]
        schema = from_arrow_schema(table.head(0).run(query).schema)
        pieces = self.session.range(len(scans), numPartitions=len(scans))
        return pieces.mapInArrow(lambda numbers: _run_queries(queries, numbers), schema)

    def _links(self, edges: EdgeList) -> DataFrame:
        """Each edge in both directions, by the units' numbers."""
        numbers = open_arrow("units", edges.numbers(), edges.table.source, edges.table.scratch)
        units = self._rows(numbers, "select c0 as id, c1 as unit from input")
        rows = self._rows(edges.table, edges.source.query)
        for end in ("source", "target"):
            rows = rows.join(units.selectExpr(f"id as {end}", f"unit as {end}_unit"), end)
        both = (
            "inline(array(struct(source_unit as unit, target_unit as neighbour), "
            "struct(target_unit as unit, source_unit as neighbour)))"
        )
        return rows.selectExpr(both, "weight") if edges.weighted else rows.selectExpr(both)


class SparkGraph(Graph):
    def __init__(self, engine: SparkEngine, stored: StoredEdges) -> None:
        super().__init__(stored.degree)
        self._engine = engine
        self._shards = list(zip(stored.shards, shard_spans(self.units), strict=True))

    def map_shards(self, task: Callable[..., Output], *shared: object) -> list[Output]:
        context = self._engine.session.sparkContext
        tasks = min(
            len(self._shards), max(context.defaultParallelism, len(self._shards) // SHARDS_PER_TASK)
        )
        sent = context.broadcast(shared)
        try:
            return (
                context.parallelize(self._shards, tasks)
                .map(partial(_run_task, task, sent))
                .collect()
            )
        finally:
            sent.destroy()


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


def _run_queries(queries: list[str], numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for number in (n for batch in numbers for n in batch["id"].to_pylist()):
        with connect() as connection:
            connection.execute("set threads = 1")
            yield from connection.sql(queries[number]).to_arrow_reader(ROWS_PER_BATCH)


def _write_links(
    folder: Path, table: str, spans: list[tuple[int, int]], rows: pa.Table
) -> pa.Table:
    number, weighted = rows["shard"][0].as_py(), "weight" in rows.column_names
    links = link_keys(rows["unit"].to_numpy(), rows["neighbour"].to_numpy())
    first, end = spans[number]
    shard = build_shard(first, end, links, rows["weight"].to_numpy() if weighted else None)
    name, record = write_shard(folder, table, number, shard, weighted)
    written = {
        "links": [len(rows)],
        "name": [name],
        "record": [record.model_dump_json()],
        "degree": [np.diff(shard.starts).tobytes()],
    }
    return pa.table({"shard": pa.array([number], pa.int32())} | written)


def _run_task(
    task: Callable[..., Output],
    shared: Broadcast[tuple[object, ...]],
    place: tuple[tuple[Path, FileRecord], tuple[int, int]],
) -> Output:
    return task(_loaded(*place[0], *place[1]), *shared.value)


@lru_cache(maxsize=SHARDS_PER_TASK)
def _loaded(file: Path, record: FileRecord, first: int, end: int) -> Shard:
    neighbours, weights = read_shard(file, record)
    degree = np.bincount(
        read_table(file, record, ["unit"])["unit"].to_numpy() - first, minlength=end - first
    )
    # Copies, because Arrow's arrays are read-only and would need the kernels compiled again.
    return Shard(first, offsets(degree), neighbours.copy(), weights.copy())
