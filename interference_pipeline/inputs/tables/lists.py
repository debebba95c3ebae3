"""Tables with a row per unit: who is eligible, users' own clusters and strata, and baselines."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Floats, Ints
from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inputs.columns.formatted import FLOAT_FORM, in_digits, matches
from interference_pipeline.inputs.columns.ids import (
    formatted_as,
    id_array,
    id_sql,
    positions,
    require_distinct,
    require_overlap,
    require_sound,
    require_sound_labels,
)
from interference_pipeline.inputs.columns.numbers import number
from interference_pipeline.inputs.columns.oddities import require_no_marker, review_ids
from interference_pipeline.inputs.formats.base import Portion
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.spec import ClustersSource, UnitsSource


def read_eligible(reader: Reader, source: UnitsSource) -> tuple[pa.Array, str, list[str]]:
    """The ids, a note, and any doubts."""
    table = reader.open(
        source, [source.unit], one_column=True, portion=Portion(every_column=not source.unit)
    )
    unit = _column(table, source.unit, "unit", 0)
    rows = id_array(table.run(f"select {id_sql(table, unit)} as id from input")["id"]).drop_null()
    ids = pc.unique(rows)
    require_sound(table, [unit], ids)
    review_ids(table, [unit], ids)
    if not pc.any(matches(ids, FLOAT_FORM)).as_py() and (mark := formatted_as(table, ids)):
        ids = in_digits(ids, mark)
    return ids, table.summary(len(rows), [unit]), table.doubts


def read_clusters(
    reader: Reader, source: ClustersSource, units: pa.Array
) -> tuple[Ints, list[str], str, list[str]]:
    """Each unit's cluster from 0, the file's label for each cluster, a note and any warnings."""
    table = reader.open(
        source,
        [source.unit, source.cluster],
        portion=Portion(every_column=not (source.unit and source.cluster)),
    )
    columns = [_column(table, source.unit, "unit", 0), _column(table, source.cluster, "cluster", 1)]
    unit, label = (id_sql(table, column) for column in columns)
    rows = table.run(
        f"select distinct {unit} as id, {label} as label from input where id is not null and "
        "label is not null"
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
                f"{table.name}: it gives {problem} to {n_of(int(faulty.sum()), 'unit')} of the "
                f"graph ({preview(units.filter(faulty))}). {cure}."
            )
    cluster = np.empty(len(units), dtype=np.int32)
    cluster[at[at >= 0]], labels = number_labels(id_array(rows["label"]).filter(at >= 0))
    require_sound_labels(table, columns[1], pa.array(labels))
    require_no_marker(table, columns[1:], pa.array(labels), np.bincount(cluster), "cluster")
    note = (
        f"{table.summary(len(ids), columns)} Ignored {n_of(int((at < 0).sum()), 'id')} not in the "
        "graph. Clusters are numbered from 0; the table `clusters` has your label for each."
    )
    return cluster, labels, note, table.warnings("The clusters file")


class Grouped(NamedTuple):
    """Units in the order of their ids."""

    ids: pa.Array
    cluster: Ints
    stratum: Ints
    """By cluster."""
    labels: pa.Table
    """unit_id, cluster_id and stratum, as they were given."""


def read_strata(table: Table) -> Grouped:
    unit, cluster = table.required("unit_id"), table.required("cluster_id")
    stratum = table.find("stratum")
    labels = table.run(
        f"select {id_sql(table, unit)} as unit_id, {cluster.sql} as cluster_id, "
        f"{stratum.sql if stratum else 0} as stratum from input order by 1"
    )
    if not len(labels) or any(column.null_count for column in labels.columns):
        raise InputError(
            f"{table.name}: it is empty or has blanks. Give each unit an id, a cluster and a "
            "stratum."
        )
    ids = id_array(labels["unit_id"])
    require_distinct(table, unit, ids)
    (numbers, names), (strata, _) = (
        number_labels(id_array(labels[key])) for key in ("cluster_id", "stratum")
    )
    by_cluster = np.zeros(len(names), dtype=np.int32)
    by_cluster[numbers] = strata
    if len(mixed := np.unique(numbers[by_cluster[numbers] != strata])):
        raise InputError(
            f"{table.name}: cluster {preview(names[c] for c in mixed)} is in two strata. Give it "
            "one."
        )
    return Grouped(ids, numbers, by_cluster, labels)


def read_unit_values(table: Table, units: pa.Array) -> list[Floats]:
    """Every column but unit_id, by unit. A unit with no row has 0."""
    unit = table.required("unit_id")
    numbers = [number(table, column) for column in table.data_columns if column != unit]
    values = "".join(
        f", coalesce({n.value}::double, 0) as v{at}, {n.bad} as bad{at}"
        for at, n in enumerate(numbers)
    )
    rows = table.run(
        f"select {id_sql(table, unit)} as id{values} from input where id is not null order by 1"
    )
    ids = id_array(rows["id"])
    require_distinct(table, unit, ids)
    at = positions(id_array(units), ids)
    require_overlap(table.name, ids, units, at)
    for column, parsed in enumerate(numbers):
        if bad := pc.sum(rows[f"bad{column}"]).as_py():
            raise InputError(parsed.complaint(table, bad))
    return [np.append(rows[f"v{column}"].to_numpy(), 0)[at] for column in range(len(numbers))]


def number_labels(labels: pa.Array) -> tuple[Ints, list[str]]:
    """Each label's number, and the labels by number. Shorter ones go first, so 2 precedes 10."""
    names = sorted(pc.unique(labels).to_pylist(), key=lambda name: (len(name), name))
    return pc.index_in(labels, value_set=pa.array(names, labels.type)).to_numpy().copy(), names


def _column(table: Table, given: str | None, setting: str, position: int) -> Column:
    if given or position >= len(table.data_columns):
        return table.column(given or f"{setting}_id", setting)
    return table.find(f"{setting}_id") or table.data_columns[position]
