"""Between the arrays that the statistics use and the tables that the warehouse holds."""

from collections.abc import Sequence
from types import UnionType
from typing import Literal, Union, get_args, get_origin

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel

from interference_pipeline.arrays import Array, Ints
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import ARMS, OUTSIDE, VARIANTS
from interference_pipeline.engines.base import Engine, StoredEdges
from interference_pipeline.graph.adjacency import Graph
from interference_pipeline.inference.outcomes import Observed, Values
from interference_pipeline.inputs.columns.ids import id_array
from interference_pipeline.warehouse.versions import Version


def column(version: Version, name: str, table: str | None = None) -> Array:
    """A copy, because Arrow's arrays are read-only and would need the kernels compiled again."""
    return np.array(version.read(table, [name])[name])


def unit_ids(version: Version) -> pa.Array:
    return id_array(version.read(columns=["unit_id"])["unit_id"])


def graph_of(snapshot: Version, engine: Engine) -> Graph:
    return engine.graph(
        StoredEdges(snapshot.folder, snapshot.manifest.files, column(snapshot, "degree"))
    )


def assignment_table(ids: pa.Array, drawn: Assignment) -> pa.Table:
    return pa.table(
        {
            "unit_id": ids,
            "cluster_id": drawn.cluster.astype(np.int32),
            "stratum": drawn.stratum_of_unit.astype(np.int32),
            "arm": pa.array(ARMS).take(drawn.arm_of_unit % len(ARMS)),
            "variant": pa.array([*VARIANTS, None]).take(drawn.variant % (len(VARIANTS) + 1)),
        }
    )


def assignment_of(version: Version) -> Assignment:
    rows = version.read(columns=["cluster_id", "stratum", "arm", "variant"])
    cluster = np.array(rows["cluster_id"])
    stratum = np.zeros(cluster.max() + 1, np.int32)
    arm = np.full(len(stratum), OUTSIDE, np.int8)
    variant = _codes(rows["variant"], VARIANTS)
    stratum[cluster] = rows["stratum"].to_numpy()
    arm[cluster[variant != OUTSIDE]] = _codes(rows["arm"], ARMS[:2])[variant != OUTSIDE]
    return Assignment(cluster, stratum, arm, variant)


def _codes(labels: pa.ChunkedArray, known: Sequence[str]) -> Ints:
    codes = pc.index_in(labels, value_set=pa.array(known)).fill_null(OUTSIDE)
    return np.array(codes, dtype=np.int8)


def metrics_table(ids: pa.Array, metrics: dict[str, Observed]) -> pa.Table:
    """A row per metric and unit, with NULL where a metric has no such part."""
    absent, tables = pa.nulls(len(ids), pa.float64()), []
    for name, metric in metrics.items():
        before = metric.before
        parts = {
            "value": metric.now.value,
            "per": metric.now.per,
            "before": before and before.value,
            "before_per": before and before.per,
        }
        columns = {key: absent if part is None else pa.array(part) for key, part in parts.items()}
        tables.append(pa.table({"unit_id": ids, "metric": pa.repeat(name, len(ids))} | columns))
    text = [("unit_id", ids.type), ("metric", pa.string())]
    schema = pa.schema(
        text + [(key, pa.float64()) for key in ("value", "per", "before", "before_per")]
    )
    return pa.concat_tables(tables) if tables else schema.empty_table()


def metrics_of(version: Version, names: Sequence[str]) -> dict[str, Observed]:
    """`names` are those of the table's metrics, in its order."""
    rows, found = version.read(columns=["value", "per", "before", "before_per"]), {}
    for at, name in enumerate(names):
        units = len(rows) // len(names)
        value, per, before, before_per = (
            None if c.null_count else c.to_numpy() for c in rows.slice(at * units, units).columns
        )
        assert value is not None
        found[name] = Observed(
            Values(value, per), None if before is None else Values(before, before_per)
        )
    return found


def records_table(records: Sequence[BaseModel], **columns: pa.Array) -> pa.Table:
    """A column for each plain field, typed by its annotation so that all-NULL ones keep a type."""
    rows = [record.model_dump() for record in records]
    for name, field in type(records[0]).model_fields.items():
        if kind := _arrow_type(field.annotation):
            columns[name] = pa.array([row[name] for row in rows], kind)
    return pa.table(columns)


def _arrow_type(annotation: object) -> pa.DataType | None:
    if get_origin(annotation) in (Union, UnionType):
        return _arrow_type(get_args(annotation)[0])
    types: dict[object, pa.DataType] = {int: pa.int64(), float: pa.float64(), str: pa.string()}
    return pa.string() if get_origin(annotation) is Literal else types.get(annotation)
