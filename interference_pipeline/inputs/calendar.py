"""Which days a table has, and in which of its files, so that the others need not be read again."""

import datetime as dt
from collections.abc import Collection, Mapping
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.inputs.arrival import arrived
from interference_pipeline.inputs.columns.dates import day_sql, is_placeholder, not_dates, sane
from interference_pipeline.inputs.memory import fingerprint_of
from interference_pipeline.inputs.table import Column, Part, Table, union
from interference_pipeline.inputs.totals import Totals
from interference_pipeline.spec import DatedSource


class Calendar:
    """Making it takes one pass, which also counts each day's rows that meet the `tests`."""

    def __init__(
        self,
        table: Table,
        column: Column,
        source: DatedSource,
        totals: Totals,
        tests: Mapping[str, str] | None = None,
    ) -> None:
        self._table, self.column = table, column
        self.day = day_sql(table, column, source)
        """SQL for a row's day."""
        kinds = {"n": "true", "placeholders": is_placeholder(column, "day"), **(tests or {})}
        counts = ", ".join(f"count_if({test})::bigint as {kind}" for kind, test in kinds.items())
        dated = f"select *, {self.day} as day from input"
        query = f"select file, day, {counts} from ({dated}) group by all"
        query = f"select * replace ({sane('day')} as day) from ({query})"
        self._found = totals(_with_files(table), query, ["file", "day"])
        summed = self._found.group_by("day").aggregate([(kind, "sum") for kind in kinds])
        self.counts: dict[dt.date | None, dict[str, int]] = {
            row["day"]: {kind: row[f"{kind}_sum"] or 0 for kind in kinds}
            for row in summed.to_pylist()
        }
        """By day and test. Under None are the rows that have no date."""
        self.days = {day: own["n"] for day, own in self.counts.items() if day}
        """The rows on each day that has any."""
        self.arrived = arrived(self.days)
        """The same, without the days that hold only stray rows."""
        self.placeholders = self.counts.get(None, {}).get("placeholders", 0)
        """The rows that have a stand-in for a date, and so belong to no window."""

    def require_dates(self) -> None:
        """Refuses a table with a value that is neither a date nor a placeholder."""
        if undated := self.counts.get(None, {}).get("n", 0) - self.placeholders:
            raise not_dates(self._table, self.column, self.day, undated)

    def narrowed(self, table: Table, days: Collection[dt.date]) -> Table:
        """The same table, or one made from it, less the files that have none of the days."""
        wanted = pc.is_in(self._found["day"], value_set=pa.array(days, pa.date32()))
        files = set(self._found["file"].filter(wanted).unique().to_pylist())
        parts = [part for part in table.parts if _label(part) in files]
        return table.among(parts or table.parts[:1])


def _with_files(table: Table) -> Table:
    def labelled(part: Part) -> Part:
        return part.under(lambda scan: f"select *, {_label(part)}::bigint as file from ({scan})")

    parts = list(map(labelled, table.parts))
    return replace(table, parts=parts, scan=union([part.scan for part in parts]))


def _label(part: Part) -> int:
    return int(fingerprint_of(part.name)[:15], 16)
