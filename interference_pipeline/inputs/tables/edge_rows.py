"""A graph source as a table with a row per edge, before it is known who its units are."""

import datetime as dt
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.errors import n_of
from interference_pipeline.inputs.calendar import Calendar
from interference_pipeline.inputs.columns.formatted import in_digits
from interference_pipeline.inputs.columns.ids import (
    formatted_as,
    id_array,
    id_sql,
    require_sound,
    require_sound_labels,
)
from interference_pipeline.inputs.columns.nulls import without_markers
from interference_pipeline.inputs.columns.numbers import Number, number
from interference_pipeline.inputs.days import Period, Window
from interference_pipeline.inputs.formats.base import Portion
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.inputs.sql import cursor
from interference_pipeline.inputs.table import Column, Table
from interference_pipeline.inputs.tables.ends import edge_columns
from interference_pipeline.inputs.tables.numbered import Numbered
from interference_pipeline.inputs.tables.plausibility import EndCounts
from interference_pipeline.inputs.tables.shapes import from_lists, from_matrix, list_column
from interference_pipeline.inputs.totals import Totals
from interference_pipeline.networks.stats import Sides
from interference_pipeline.spec import GraphSource

EDGE, EMPTY_ID, SELF_LOOP, BAD_WEIGHT, NO_WEIGHT, RETURN = range(6)


@dataclass
class Survey:
    ids: pa.Array
    """All, sorted. In a two-sided log, those of the side that is randomized."""
    rows: Counter[int]
    """By kind of row."""
    edges: EndCounts
    via: pa.Array | None = None
    """The other side's ids, sorted."""
    held: Numbered | None = None

    def give_up_rows(self) -> Numbered | None:
        """Once, so that their memory is free when the graph is built."""
        held, self.held = self.held, None
        return held


@dataclass(frozen=True)
class EdgeRows:
    table: Table
    ends: list[Column]
    weight: Number | None
    counted: bool
    """Whether each row weighs 1, so that a pair's weight is its number of rows."""
    sides: Sides | None = None
    """If its ends are two kinds of thing, whose ids mean nothing to each other."""
    is_held: bool = False
    """Whether its survey keeps the rows, which spares a graph in memory reading them again."""

    @property
    def is_weighted(self) -> bool:
        return self.counted or self.weight is not None

    @property
    def ends_with_units(self) -> list[Column]:
        return self.ends[:1] if self.sides else self.ends

    @property
    def kind(self) -> str:
        """SQL for EDGE, or for why a row is none."""
        a, b = self._ids
        kind = f"when {a} is null or {b} is null then {EMPTY_ID} "
        if not self.sides:
            kind += f"when {a} = {b} then {SELF_LOOP} "
        if weight := self.weight:
            if self.sides:
                kind += f"when not {weight.bad} and {weight.value} < 0 then {RETURN} "
            unusable = f"({weight.bad} or {weight.blank} or {weight.value} < 0)"
            kind += f"when {unusable} then {BAD_WEIGHT} when {weight.value} = 0 then {NO_WEIGHT} "
        return f"case {kind}else {EDGE} end::tinyint"

    @property
    def query(self) -> str:
        """Gives source, target and, if weighted, weight."""
        a, b = self._ids
        kept = f"{self.kind} in ({', '.join(map(str, self.kept_kinds))})"
        return f"select {a} as source, {b} as target{self._and_weight} from input where {kept}"

    @property
    def kept_kinds(self) -> list[int]:
        return [EDGE, RETURN] if self.sides else [EDGE]

    def numbered(self) -> Numbered:
        ends = ", ".join(f"coalesce({end}, '')" for end in self._ids)
        query = f"select {ends}, {self.kind}{self._and_weight} from input"
        return Numbered.of(self.table.batches(query))

    def survey(self, totals: Totals) -> Survey:
        """It also settles how the table's ids are spelled."""
        found = self._survey(totals)
        require_sound(self.table, self.ends_with_units, found.ids)
        if found.via is not None:
            require_sound_labels(self.table, self.ends[1], found.via)
        if mark := formatted_as(self.table, found.ids):
            self.table.id_decimal = mark
            self.table.notes.append("ids read as whole numbers")
            return self._survey(totals)
        return found

    def _survey(self, totals: Totals) -> Survey:
        a, b = self._ids
        query = (
            "select id, kind, count_if(is_end)::bigint as ends, count(*) - ends as starts from "
            f"(select case when is_end then b else a end as id, is_end, kind from (select {a} as "
            f"a, {b} as b, {self.kind} as kind from input), (values (true), (false)) v(is_end)) "
            "group by id, kind"
        )
        held = self.numbered() if self.is_held else None
        seen = held.ends_by_kind() if held else totals(self.table, query, ["id", "kind"])
        ids, via = [id_array(seen["id"])], None
        if self.sides:
            ours, theirs = (ids[0].filter(seen[end].to_numpy() > 0) for end in ("starts", "ends"))
            ids, via = [ours], sorted_distinct(theirs)
        elif self.table.units is not None:
            listed, mark = id_array(self.table.units), self.table.id_decimal
            ids.append(in_digits(listed, mark) if mark else listed)
        tally = np.bincount(seen["kind"].to_numpy(), seen["starts"].to_numpy())
        edges = seen.filter(pc.equal(seen["kind"], EDGE))
        return Survey(
            sorted_distinct(pa.concat_arrays(ids)),
            Counter({kind: int(total) for kind, total in enumerate(tally)}),
            EndCounts(id_array(edges["id"]), edges["starts"].to_numpy(), edges["ends"].to_numpy()),
            via,
            held,
        )

    @property
    def _and_weight(self) -> str:
        weight = 1 if self.counted else self.weight and self.weight.value
        return f", {weight}::double as weight" if weight else ""

    @property
    def _ids(self) -> list[str]:
        # The other side's ids are matched to no other table's, so they keep their spelling.
        other = replace(self.table, id_decimal=None) if self.sides else self.table
        return [id_sql(self.table, self.ends[0]), id_sql(other, self.ends[1])]


@dataclass(frozen=True)
class Log:
    """Rows that each say when they happened."""

    rows: EdgeRows
    source: GraphSource
    days: dict[dt.date, int]
    """The rows on each day that has any, up to the last day that has arrived."""
    calendar: Calendar

    @classmethod
    def of(
        cls, rows: EdgeRows, source: GraphSource, totals: Totals, left_out: Collection[dt.date]
    ) -> "Log":
        assert source.date
        calendar = Calendar(rows.table, rows.table.column(source.date, "date"), source, totals)
        calendar.require_dates()
        if calendar.placeholders:
            rows.table.doubts.append(
                f"left out {n_of(calendar.placeholders, 'row')} with a placeholder for a date, "
                "such as 0001-01-01. If those are real ties, give them a date before the start."
            )
        if gaps := ", ".join(f"date '{gap}'" for gap in left_out):
            rows = replace(rows, table=rows.table.filtered(f"({calendar.day}) not in ({gaps})"))
        # The few ties of a product's first days are real, so only the end is trimmed.
        last = max(calendar.arrived, default=dt.date.max)
        days = {day: n for day, n in calendar.days.items() if day <= last and day not in left_out}
        return cls(rows, source, days, calendar)

    @property
    def arrived(self) -> list[dt.date]:
        """Its days, without those that hold only stray rows."""
        return [day for day in self.days if day in self.calendar.arrived]

    def during(self, window: Window) -> EdgeRows:
        table = self.calendar.narrowed(self.rows.table, window.days)
        table = table.filtered(window.holds(f"({self.calendar.day})"))
        table.notes, table.doubts = [*table.notes], [*table.doubts]
        return replace(self.rows, table=table)

    def count(self, window: Window) -> int:
        return sum(n for day, n in self.days.items() if window.first <= day <= window.last)


def open_edge_rows(
    reader: Reader, source: GraphSource, period: Period, held: object = None, *, hold: bool = False
) -> EdgeRows:
    """Whatever the table's shape. With `date`, days outside the `period` may be missing."""
    is_named = bool(source.source or source.target)
    table = reader.open(
        source,
        (source.source, source.target or source.via, source.weight, source.date),
        held=held,
        portion=Portion(source.date, period, every_column=not is_named),
    )
    if is_named or source.date:
        ends = edge_columns(table, source)
    else:
        table = from_matrix(table) or table
        ends = list_column(table) or edge_columns(table, source)
    if listed := from_lists(table, *ends):
        table, ends = without_markers(listed), [listed.columns[end.at] for end in ends]
    sides = Sides(source=ends[0].name, via=ends[1].name) if source.via else None
    return EdgeRows(table, ends, _weight(table, source), source.repeats == "count", sides, hold)


def _weight(table: Table, source: GraphSource) -> Number | None:
    if source.weight is None:
        return None
    # SNAP, KONECT and Matrix Market have no header, and keep weights in the third column.
    name = "3" if source.weight == "weight" and not table.has_header else source.weight
    return number(table, table.column(name, "weight"))


def sorted_distinct(ids: pa.Array) -> pa.Array:
    """By their UTF-8 bytes, so that no locale, row order or engine changes a unit's number."""
    with cursor() as connection:
        connection.register("ids", pa.table({"id": ids}))
        ordered = id_array(
            connection.sql("from ids where id is not null order by id").to_arrow_table()["id"]
        )
    if len(ordered) < 2:
        return ordered
    return pa.concat_arrays(
        [ordered[:1], ordered[1:].filter(pc.not_equal(ordered[1:], ordered[:-1]))]
    )
