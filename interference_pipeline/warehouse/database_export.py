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
    It may hold this experiment's rows, or those of one that this `replaces`. The new rows are read
    back before they are committed.
    """
    name = f"${variable}, table {table}"
    rows = rows.append_column("experiment", repeat_text(experiment, len(rows)))
    kinds = [pa.int64() if pa.types.is_integer(kind) else pa.string() for kind in rows.schema.types]
    schema = pa.schema(zip(rows.column_names, kinds, strict=True))

    def replace(database: Database) -> None:
        quoted = database.table(table)
        if not _is_known_to_exist(database, quoted):
            database.execute(f"create table if not exists {quoted} ({_columns(database, schema)})")
        _require_own_table(database, quoted, schema, {experiment, *replaces}, name)
        database.execute(f"delete from {quoted} where true")
        for batch in rows.to_batches(BATCH_ROWS):
            # A slice keeps its offsets, which may be past what the narrower text can hold.
            _insert(database, table, pa.concat_batches([batch]).cast(schema))
        _require_written(database, quoted, rows, name)

    run_transaction(variable, name, replace, writes=True)


def _is_known_to_exist(database: Database, quoted: str) -> bool:
    """Whether PostgreSQL has the table. For other databases this is always False.

    PostgreSQL refuses even `create table if not exists` to a role that may only write rows.
    """
    if database.kind != "postgresql":
        return False
    return bool(database.fetch("select to_regclass($1) is not null", [quoted])[0][0].as_py())


def _columns(database: Database, schema: pa.Schema) -> str:
    kinds = {pa.int64(): "bigint", pa.string(): database.text_type}
    key, *others = (f"{database.quoted(field.name)} {kinds[field.type]}" for field in schema)
    # The warehouses have no indexes.
    is_indexed = database.kind in ("postgresql", "sqlite")
    return ", ".join([f"{key} primary key" if is_indexed else key, *others])


def _require_own_table(
    database: Database, quoted: str, schema: pa.Schema, ours: Collection[str], name: str
) -> None:
    """Refuse a table that has other columns, or rows of an experiment that is not among `ours`."""
    cure = "It was left as it is. Name another with --table."
    if (found := database.fetch(f"select * from {quoted} limit 0").column_names) != schema.names:
        raise InputError(f"{name}: it exists, with the columns {preview(found, 10)}. {cure}")
    present = database.fetch(f"select distinct {_as_text(database, 'experiment')} from {quoted}")
    if others := [other for other in present.column(0).to_pylist() if other not in ours]:
        raise InputError(f"{name}: it holds the assignment of {preview(others)}. {cure}")


def _insert(database: Database, table: str, rows: pa.RecordBatch) -> None:
    if database.kind != "postgresql":
        database.ingest(table, rows)
        return
    # The driver's ingest copies raw bytes, whatever the column's type. This way the server parses
    # each value as that type, and refuses one that does not fit.
    quoted = database.table(table)
    database.execute(
        f"insert into {quoted} select * from json_populate_recordset(null::{quoted}, $1::json)",
        [json.dumps(rows.to_pylist())],
    )


def _require_written(database: Database, quoted: str, rows: pa.Table, name: str) -> None:
    """Refuse a table whose types or triggers changed a value, as a number column does 007."""
    schema = pa.schema((column, TEXT) for column in rows.column_names)
    columns = ", ".join(_as_text(database, column) for column in schema.names)
    stored = database.fetch(f"select {columns} from {quoted}").rename_columns(schema.names)
    sent, stored = (side.cast(schema).sort_by("unit_id") for side in (rows, stored))
    if sent.equals(stored):
        return
    problem = f"it would hold {len(stored):,} rows where {len(sent):,} were sent"
    cure = "Check its triggers and its row security"
    for column in schema.names if len(sent) == len(stored) else ():
        if not sent[column].equals(stored[column]):
            lost = sent[column].filter(pc.invert(pc.is_in(sent[column], stored[column].unique())))
            such_as = f", such as {preview(lost.unique(), 3)}" if len(lost) else ""
            problem = f"its column {column!r} would not keep the values exactly{such_as}"
            cure = "Give that column a text type"
            break
    raise InputError(f"{name}: {problem}. It was left as it is. {cure}, or name another --table.")


def _as_text(database: Database, column: str) -> str:
    return f"cast({database.quoted(column)} as {database.text_type})"
