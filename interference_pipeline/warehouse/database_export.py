"""The assignment as a table in the user's own database."""

import json
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from interference_pipeline.errors import InputError, preview
from interference_pipeline.inputs.locate.connections import Database, run_transaction
from interference_pipeline.texts import TEXT, repeat_text

BATCH_ROWS = 100_000


def replace_table(
    rows: pa.Table, experiment: str, variable: str, table: str, replaces: Collection[str] = ()
) -> None:
    """Replace a table's rows in one transaction, so that readers see all the old or all the new.

    `variable` holds the database's URL. The table itself stays, and with it any grants and views.
    The table may hold rows of this experiment, or of those in `replaces`. The new rows are read
    back before they are committed.
    """
    name = f"${variable}, table {table}"
    rows = rows.append_column("experiment", repeat_text(experiment, len(rows)))
    kinds = [pa.int64() if pa.types.is_integer(kind) else pa.string() for kind in rows.schema.types]
    schema = pa.schema(zip(rows.column_names, kinds, strict=True))

    def replace(database: Database) -> None:
        table_sql = database.table(table)
        if not _exists_in_postgresql(database, table_sql):
            columns = _column_definitions(database, schema)
            database.execute(f"create table if not exists {table_sql} ({columns})")
        _require_own_table(database, table_sql, schema, {experiment, *replaces}, name)
        database.execute(f"delete from {table_sql} where true")
        for batch in rows.to_batches(BATCH_ROWS):
            # A slice keeps its offsets, which may be past what the narrower text can hold.
            _insert(database, table, pa.concat_batches([batch]).cast(schema))
        _require_written(database, table_sql, rows, name)

    run_transaction(variable, name, replace, writes=True)


def _exists_in_postgresql(database: Database, table_sql: str) -> bool:
    """Whether the database is PostgreSQL, and has the table.

    PostgreSQL refuses even `create table if not exists` to a role that may only write rows.
    """
    if database.kind != "postgresql":
        return False
    return bool(database.fetch("select to_regclass($1) is not null", [table_sql])[0][0].as_py())


def _column_definitions(database: Database, schema: pa.Schema) -> str:
    kinds = {pa.int64(): "bigint", pa.string(): database.text_type}
    key, *others = (f"{database.quoted(field.name)} {kinds[field.type]}" for field in schema)
    # Snowflake and BigQuery have no indexes.
    is_indexed = database.kind in ("postgresql", "sqlite")
    return ", ".join([f"{key} primary key" if is_indexed else key, *others])


def _require_own_table(
    database: Database, table_sql: str, schema: pa.Schema, experiments: Collection[str], name: str
) -> None:
    """Refuse a table that has other columns, or rows of any but these `experiments`."""
    cure = "It was left as it is. Name another with --table."
    columns = database.fetch(f"select * from {table_sql} limit 0").column_names
    if columns != schema.names:
        raise InputError(f"{name}: it exists, with the columns {preview(columns, 10)}. {cure}")
    rows = database.fetch(f"select distinct {_as_text(database, 'experiment')} from {table_sql}")
    if others := [other for other in rows.column(0).to_pylist() if other not in experiments]:
        raise InputError(f"{name}: it holds the assignment of {preview(others)}. {cure}")


def _insert(database: Database, table: str, rows: pa.RecordBatch) -> None:
    if database.kind != "postgresql":
        database.ingest(table, rows)
        return
    # The driver's ingest copies raw bytes, whatever the column's type. This way the server parses
    # each value as that type, and refuses one that does not fit.
    target = database.table(table)
    database.execute(
        f"insert into {target} select * from json_populate_recordset(null::{target}, $1::json)",
        [json.dumps(rows.to_pylist())],
    )


def _require_written(database: Database, table_sql: str, rows: pa.Table, name: str) -> None:
    """Refuse a table whose types or triggers changed a value, as a number column does 007."""
    schema = pa.schema((column, TEXT) for column in rows.column_names)
    columns = ", ".join(_as_text(database, column) for column in schema.names)
    actual = database.fetch(f"select {columns} from {table_sql}").rename_columns(schema.names)
    expected, actual = (side.cast(schema).sort_by("unit_id") for side in (rows, actual))
    if expected.equals(actual):
        return
    problem = f"it would hold {len(actual):,} rows where {len(expected):,} were sent"
    cure = "Check its triggers and its row security"
    for column in schema.names if len(expected) == len(actual) else ():
        if not (values := expected[column]).equals(actual[column]):
            losses = values.filter(pc.invert(pc.is_in(values, actual[column].unique())))
            such_as = f", such as {preview(losses.unique(), 3)}" if len(losses) else ""
            problem = f"its column {column!r} would not keep the values exactly{such_as}"
            cure = "Give that column a text type"
            break
    raise InputError(f"{name}: {problem}. It was left as it is. {cure}, or name another --table.")


def _as_text(database: Database, column: str) -> str:
    return f"cast({database.quoted(column)} as {database.text_type})"
