"""The sums over an activity's rows, which `local_events` and `database_events` each compute."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Bools, Ints
from interference_pipeline.checks.logging_faults import FaultyRows
from interference_pipeline.inputs.days import Window
from interference_pipeline.inputs.interpret.measures import EventKey, MeasureSql
from interference_pipeline.inputs.table import Column


@dataclass(frozen=True)
class ActiveIds:
    """The ids that one column has in the windows, as the activity spells them."""

    ids: pa.Array
    places: Ints
    """Each id's index among the units, or −1."""
    units: pa.Array

    @property
    def known(self) -> int:
        """The number of ids that are units."""
        return int((self.places >= 0).sum())

    @property
    def unknown_ids(self) -> pa.Array:
        """The ids that are not units."""
        return self.ids.filter(self.places < 0)

    def groups(self, group: Ints) -> Ints:
        """Each id's group, given each unit's. It is −1 for an id that is no unit."""
        return np.asarray(np.append(group, -1)[self.places])


class Deduplicated(NamedTuple):
    """What was dropped to leave each event one row."""

    rows: int
    """The number of rows before any were dropped."""
    dropped: int
    conflicting: int
    """The dropped rows that differ from the row that was kept, in a column that is used."""


class Events(Protocol):
    """An activity's rows in some windows of days.

    Sums come in fixed point, as `sum_fixed_point` reads them, with the suffix `{m}_{w}` for the
    m-th measure and the w-th window. A key may have several rows, which add up. The methods that
    take one `window` need it to lie within the others.
    """

    def deduplicate(self, key: EventKey, columns: list[Column]) -> tuple["Events", Deduplicated]:
        """Keep each event's earliest row. `columns` are those that are used."""

    def sums_by_id(self, unit: Column, measures: Sequence[MeasureSql]) -> pa.Table:
        """The sums by `id`, which is NULL for a blank, and in `n` the number of rows."""

    def distinct_by_unit(self, measure: MeasureSql, active: ActiveIds) -> pa.Table:
        """The numbers of distinct items by `place`, which is a unit's number or −1."""

    def sums_by_day(
        self, measures: Sequence[MeasureSql], window: Window, active: ActiveIds, group: Ints
    ) -> pa.Table:
        """The sums by `day` and by `part`, which is the `group` of a row's unit if it has one."""

    def distinct_by_day(
        self, measure: MeasureSql, window: Window, active: ActiveIds, group: Ints
    ) -> pa.Table:
        """The numbers of distinct pairs of a unit and an item, by `day` and `part`."""

    def blank_rows(
        self, measure: MeasureSql, test: str, window: Window, active: ActiveIds, among: Bools
    ) -> FaultyRows:
        """Count each marked unit's rows that meet an SQL `test`, and the blank ones among them."""

    def repeated_rows(
        self,
        unit: Column,
        key: EventKey,
        tests: Sequence[str],
        window: Window,
        active: ActiveIds,
        among: Bools,
    ) -> FaultyRows:
        """Count each marked unit's rows that meet any of the `tests`, and those that repeat one."""


def faulty_by_unit(place: Ints, rows: Ints, faulty: Ints, among: Bools) -> FaultyRows:
    """Total some counts of rows by their unit's `place`, for the units that are marked."""
    kept = np.append(among, False)[place]
    totals = (np.bincount(place[kept], n[kept], len(among)).astype(float) for n in (rows, faulty))
    return FaultyRows(*totals)
