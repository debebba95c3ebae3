"""Counts and sums over a table. With a cache, only the files that have changed are read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from interference_pipeline.inputs.cache import AggregateCache
from interference_pipeline.inputs.sql import parquet_sql
from interference_pipeline.inputs.table import Table
from interference_pipeline.record import digest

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
    """Compute `Totals` on this machine."""
    if table.cache and len(table.parts) > 1:
        table = _running_total(table, table.cache, query, [*keys, *filter(None, [distinct])])
        query = "select * exclude (bundles) from input"
    return table.run(count_distinct_sql(query, keys, distinct) if distinct else query)


def count_distinct_sql(query: str, keys: Sequence[str], distinct: str) -> str:
    """Wrap a `Totals` query so as to count the `distinct` values whose totals are above 0."""
    grouped = ", ".join(keys)
    counts = f"count_if(columns(* exclude ({grouped}, {distinct})) > 0)::bigint"
    return f"select {grouped}, {counts} from ({query}) group by {grouped}"


def count_rows(table: Table, tests: Mapping[str, str], among: str = "true") -> dict[str, int]:
    """Count, by label, the rows that meet each SQL test and the condition `among`."""
    counts = ", ".join(f"coalesce(count_if({t}), 0)::bigint as {n}" for n, t in tests.items())
    (found,) = local_totals(table, f"select {counts} from input where {among}", []).to_pylist()
    return dict(found)


def _running_total(table: Table, cache: AggregateCache, query: str, keys: list[str]) -> Table:
    """Bring one query's cached total up to date with the table's files, and return it.

    The total is the sum of the cached totals of bundles of files. The sums are of integers, so
    subtracting a bundle is exact. The column `bundles` counts the bundles that have a row's keys,
    and at 0 the row goes.
    """
    parts = {digest([part.state, part.scan]): part for part in table.parts}
    total, bundles = cache.get(query) or (None, [])
    kept = [(name, own) for name, own in bundles if parts.keys() >= {*own}]
    gone = [name for name, own in bundles if not parts.keys() >= {*own}]
    if total and len(gone) < len(kept) and all(map(cache.is_intact, [total, *gone])):
        added = [total]
    else:
        kept = [(name, own) for name, own in kept if cache.is_intact(name)]
        added, gone = [name for name, _ in kept], []
    read = {identity for _, own in kept for identity in own}
    unread = [identity for identity in parts if identity not in read]
    size = max(1, -(-len(unread) // BUNDLES))
    counted = f"select *, 1::bigint as bundles from ({query})"
    for at in range(0, len(unread), size):
        bundle = table.subset([parts[identity] for identity in unread[at : at + size]])
        added.append(name := cache.store_file(partial(bundle.write, counted)))
        kept.append((name, unread[at : at + size]))
    total = _signed_sum(table, cache, keys, added, gone) if gone or len(added) > 1 else added[0]
    cache.put(query, (total, kept), [total, *(name for name, _ in kept)])
    return replace(table, parts=[], scan=f"from {parquet_sql(cache.folder / total)}")


def _signed_sum(
    table: Table, cache: AggregateCache, keys: list[str], added: list[str], gone: list[str]
) -> str:
    """Store the sum of the cached totals `added` less those `gone`, and return its file's name."""
    signed = [(1, cache.folder / name) for name in added] + [(-1, cache.folder / n) for n in gone]
    rows = " union all ".join(f"select *, {n} as sign from {parquet_sql(f)}" for n, f in signed)
    columns = [
        name if name in keys else f"coalesce(sum(sign * {name}), 0)::bigint as {name}"
        for name in pq.read_schema(cache.folder / added[0]).names
    ]
    sums = f"from (select {', '.join(columns)} from input group by all) where bundles"
    return cache.store_file(partial(replace(table, parts=[], scan=rows).write, sums))
