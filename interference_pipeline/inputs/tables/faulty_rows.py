"""Each unit's blank and repeated rows in the window under test, for the checks by variant."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.arrays import Bools, Floats
from interference_pipeline.checks.logging_faults import FaultyRows
from interference_pipeline.inputs.tables.activity import Activity, Reduction
from interference_pipeline.inputs.tables.events import EventKey
from interference_pipeline.inputs.tables.measures import Measure


def blank_rows(
    activity: Activity, reduced: Reduction, measure: Measure, other: Measure | None, units: Bools
) -> FaultyRows:
    """The measure's rows, and those with a blank.

    In a ratio, only the rows count on which the `other` side has a value.
    """
    reading = activity.readings[measure]
    counts = reading.chosen.sql
    if other and other.where == measure.where:
        counts = activity.readings[other].has_value
    found = activity.count_rows(reduced, reading.unit, units, counts, reading.number.blank)
    return _by_unit(found, pc.if_else(found["key"], found["n"], 0), len(units))


def repeated_rows(
    activity: Activity,
    reduced: Reduction,
    key: EventKey,
    measures: Collection[Measure],
    units: Bools,
) -> FaultyRows:
    """The rows before any are dropped, and those that have the `key` of an earlier one.

    Without `event_id`, only the rows count that add something to one of the measures.
    """
    counts = "true"
    if not reduced.deduplicated:
        counts = " or ".join(f"({activity.readings[measure].has_value})" for measure in measures)
    event = f"case when {key.sql} is not null then (hash({key.sql}) >> 1)::bigint end"
    as_logged = replace(reduced, deduplicated=None)
    found = activity.count_rows(as_logged, activity.unit, units, counts, event)
    repeats = pc.if_else(found["key"].is_valid(), pc.subtract(found["n"], 1), 0)
    return _by_unit(found, repeats, len(units))


def _by_unit(found: pa.Table, faulty: pa.ChunkedArray, units: int) -> FaultyRows:
    def total(counts: pa.ChunkedArray) -> Floats:
        return np.asarray(np.bincount(found["place"].to_numpy(), counts.to_numpy(), units), float)

    return FaultyRows(total(found["n"]), total(faulty))
