"""Counts and sums over a table. With a memory, only the files that have changed are read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from interference_pipeline.inputs.memory import Memory, fingerprint_of
from interference_pipeline.inputs.sql import file_list
from interference_pipeline.inputs.table import Part, Table

BUNDLES = 8
"""Unread files are totalled in so many bundles. A change to one file costs its bundle."""


class Totals(Protocol):
    """Runs a query that groups by the given keys and whose other columns are counts or sums.

    Such a query can run on pieces of the table and be added up, which is all that Spark needs.
    With `distinct` it also groups by that column, and each total becomes the number of that
    column's values for which it is above 0.
    """

    def __call__(
        self, table: Table, query: str, keys: Sequence[str], distinct: str | None = None
    ) -> pa.Table: ...


def local_totals(
    table: Table, query: str, keys: Sequence[str], distinct: str | None = None
) -> pa.Table:
    if table.memory and len(table.parts) > 1:
        account = _Account(table, table.memory, query, [*keys, *filter(None, [distinct])])
        table, query = account.brought_up_to_date(), "select * exclude (bundles) from input"
    return table.run(counting_distinct(query, keys, distinct) if distinct else query)


def counting_distinct(query: str, keys: Sequence[str], distinct: str) -> str:
    grouped = ", ".join(keys)
    counts = f"count_if(columns(* exclude ({grouped}, {distinct})) > 0)::bigint"
    return f"select {grouped}, {counts} from ({query}) group by {grouped}"


def count_rows(table: Table, tests: Mapping[str, str], among: str = "true") -> dict[str, int]:
    """By label, how many rows meet each condition."""
    counts = ", ".join(f"coalesce(count_if({t}), 0)::bigint as {n}" for n, t in tests.items())
    (found,) = local_totals(table, f"select {counts} from input where {among}", []).to_pylist()
    return dict(found)


class _Account:
    """One query's running total, and the totals of the bundles of files that it is the sum of.

    The sums are of integers, so taking a bundle out again is exact. The column `bundles` counts
    those that have a row's keys, and at 0 the row goes.
    """

    def __init__(self, table: Table, memory: Memory, query: str, keys: list[str]) -> None:
        self._table, self._memory, self._query, self._keys = table, memory, query, keys

    def brought_up_to_date(self) -> Table:
        """A table of the total."""
        memory, parts = self._memory, {_identity(part): part for part in self._table.parts}
        total, bundles = memory.get(self._query) or (None, [])
        kept = [(name, own) for name, own in bundles if parts.keys() >= {*own}]
        gone = [name for name, own in bundles if not parts.keys() >= {*own}]
        if total and len(gone) < len(kept) and all(map(memory.is_whole, [total, *gone])):
            added = [total]
        else:
            kept = [(name, own) for name, own in kept if memory.is_whole(name)]
            added, gone = [name for name, _ in kept], []
        read = {identity for _, own in kept for identity in own}
        for own in _bundled([identity for identity in parts if identity not in read]):
            bundle = self._table.among([parts[identity] for identity in own])
            counted = f"select *, 1::bigint as bundles from ({self._query})"
            added.append(name := memory.keep(partial(bundle.write, counted)))
            kept.append((name, own))
        total = self._sum(added, gone) if gone or len(added) > 1 else added[0]
        memory.put(self._query, (total, kept), [total, *(name for name, _ in kept)])
        return self._stored(self._scan(total))

    def _sum(self, added: list[str], gone: list[str]) -> str:
        signed = [(1, name) for name in added] + [(-1, name) for name in gone]
        rows = " union all ".join(f"select *, {n} as sign {self._scan(f)}" for n, f in signed)
        columns = [
            name if name in self._keys else f"coalesce(sum(sign * {name}), 0)::bigint as {name}"
            for name in pq.read_schema(self._memory.folder / added[0]).names
        ]
        sums = f"select {', '.join(columns)} from input group by all"
        return self._memory.keep(partial(self._stored(rows).write, f"from ({sums}) where bundles"))

    def _scan(self, name: str) -> str:
        file = file_list([self._memory.folder / name])
        return f"from read_parquet({file}, hive_partitioning = false)"

    def _stored(self, scan: str) -> Table:
        return replace(self._table, parts=[], scan=scan)


def _identity(part: Part) -> str:
    return fingerprint_of([part.state, part.scan])


def _bundled(identities: list[str]) -> list[list[str]]:
    size = max(1, -(-len(identities) // BUNDLES))
    return [identities[at : at + size] for at in range(0, len(identities), size)]
