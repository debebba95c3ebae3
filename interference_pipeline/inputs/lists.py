"""Tables with a row per unit: who is eligible, and users' own clusters."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Ints
from interference_pipeline.errors import InputError, count, some
from interference_pipeline.inputs.ids import id_array, id_sql, positions, require_sound
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.spec import ClustersSource, UnitsSource


def read_eligible(reader: Reader, source: UnitsSource) -> tuple[pa.Array, str]:
    table = reader.open(source, [source.unit], one_column=True)
    unit = _column(table, source.unit, "unit", 0)
    ids = id_array(table.run(f"select {id_sql(table, unit)} as id from input")["id"]).drop_null()
    require_sound(table, [unit], ids)
    return pc.unique(ids), table.summary(len(ids), [unit])


def read_clusters(
    reader: Reader, source: ClustersSource, units: pa.Array
) -> tuple[Ints, list[str]]:
    """Each unit's cluster, numbered from 0 in the order of the file's labels."""
    table = reader.open(source, [source.unit, source.cluster])
    columns = [_column(table, source.unit, "unit", 0), _column(table, source.cluster, "cluster", 1)]
    unit, label = (id_sql(table, column) for column in columns)
    rows = table.run(
        f"select distinct {unit} as id, {label} as label from input where id is not null and label is not null"
    )
    ids = id_array(rows["id"])
    require_sound(table, columns[:1], ids)
    at = positions(ids, units, as_typed=source.ids == "text")
    times = np.bincount(at[at >= 0], minlength=len(units))
    for faulty, problem, cure in (
        (times == 0, "no cluster", "Add them, or leave them out with `graph.eligible`"),
        (times > 1, "more than one cluster", "Keep one row for each"),
    ):
        if faulty.any():
            raise InputError(
                f"{table.name}: it gives {problem} to {count(int(faulty.sum()), 'unit')} of the graph "
                f"({some(units.filter(faulty))}). {cure}."
            )
    cluster = np.empty(len(units), dtype=np.int32)
    cluster[at[at >= 0]] = number_labels(id_array(rows["label"]).filter(at >= 0))[0]
    ignored = f"Ignored {count(int((at < 0).sum()), 'id')} not in the graph."
    return cluster, [f"{table.summary(len(ids), columns)} {ignored}"]


def number_labels(labels: pa.Array) -> tuple[Ints, list[str]]:
    """Each label's number, and the labels by number. Shorter ones go first, so 2 precedes 10."""
    names = sorted(pc.unique(labels).to_pylist(), key=lambda name: (len(name), name))
    return pc.index_in(labels, value_set=pa.array(names, labels.type)).to_numpy().copy(), names


def _column(table: Table, given: str | None, setting: str, position: int) -> Column:
    if given or position >= len(table.data_columns):
        return table.column(given or f"{setting}_id", setting)
    return table.find(f"{setting}_id") or table.data_columns[position]
