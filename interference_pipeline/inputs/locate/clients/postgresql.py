"""PostgreSQL, through ADBC."""

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from adbc_driver_postgresql import dbapi

from interference_pipeline.inputs.locate.clients.adbc import AdbcClient
from interference_pipeline.inputs.locate.statements import Dialect, Statement

READ_ONLY = "set transaction isolation level repeatable read, read only"
WRITES_BY_TABLE = """
select c.oid::text, c.relfilenode::text, pg_stat_get_tuples_inserted(c.oid),
    pg_stat_get_tuples_updated(c.oid), pg_stat_get_tuples_deleted(c.oid),
    case when pg_is_in_recovery() then pg_last_wal_replay_lsn()::text end
from pg_class as c join pg_namespace as n on n.oid = c.relnamespace
where n.nspname || '.' || c.relname in (select json_array_elements_text($1::json)) order by 1
"""
"""A standby does not count its tables' writes, so there any write counts as a change."""


class Connection(AdbcClient):
    """A connection to `postgresql://USER:PASSWORD@HOST/DATABASE`."""

    dialect = Dialect(
        "postgres",
        "${}",
        {
            "exact_text": '(cast({0} as text) collate "C")',
            "exact_number": "cast({0} as numeric)",
            "epoch_seconds": "date_part('epoch', {0})",
            "round_to_even": "cast({0} as integer)",
            "json_items": "(select item from json_array_elements_text(cast({0} as json)) as item)",
        },
        parameter_bytes=200_000_000,
        overestimates_groups=True,
    )

    def __init__(self, address: str, writes: bool) -> None:
        self._start(dbapi.connect(f"postgresql://{address}"), None if writes else READ_ONLY)

    def change_marker(self, query: str) -> object:
        """The counts of writes to the tables and partitions that the query's plan reads."""
        # The driver wraps a query without parameters in COPY, which cannot hold EXPLAIN.
        explain = f"explain (verbose, format json) select *, $1::text from (\n{query}\n) as q"
        plan = json.loads(self.fetch(explain, "")[0][0].as_py())[0]["Plan"]
        counts = self.fetch(WRITES_BY_TABLE, json.dumps(sorted(_tables_in(plan))))
        return [column.to_pylist() for column in counts.columns]

    def create_table(self, table: str, columns: str) -> None:
        # PostgreSQL refuses even `create table if not exists` to a role that may only write rows.
        if self.fetch("select to_regclass($1) is null", self.table(table))[0][0].as_py():
            super().create_table(table, columns)

    def insert(self, table: str, rows: pa.RecordBatch) -> None:
        # The driver's ingest copies raw bytes, whatever the column's type. This way the server
        # parses each value as that type, and refuses one that does not fit.
        target = self.table(table)
        sql = (
            f"insert into {target} select * from json_populate_recordset(null::{target}, $1::json)"
        )
        self.execute(Statement(sql, [json.dumps(rows.to_pylist())]))


def _tables_in(plan: dict[str, Any]) -> Iterator[str]:
    if "Relation Name" in plan:
        yield f"{plan['Schema']}.{plan['Relation Name']}"
    for step in plan.get("Plans", ()):
        yield from _tables_in(step)
