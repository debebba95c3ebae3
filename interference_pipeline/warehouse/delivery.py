"""The assignment as a table in the user's own database."""

import pyarrow as pa

from interference_pipeline.errors import InputError, some
from interference_pipeline.inputs.sources.connections import Database, using
from interference_pipeline.texts import repeated


def replace_table(rows: pa.Table, experiment: str, variable: str, table: str) -> None:
    """In one transaction, so that readers see all the old rows or all the new.

    The table itself stays, and with it any grants and views.
    """
    name = f"${variable}, table {table}"
    rows = rows.append_column("experiment", repeated(experiment, len(rows)))
    kinds = [pa.int64() if pa.types.is_integer(kind) else pa.string() for kind in rows.schema.types]
    schema = pa.schema(zip(rows.column_names, kinds, strict=True))

    def replace(database: Database) -> None:
        quoted, (own, *above) = database.table(table), database.name_parts(table)[::-1]
        database.execute(f"create table if not exists {quoted} ({_columns(database, schema)})")
        _require_ours(database, quoted, schema, experiment, name)
        database.execute(f"delete from {quoted} where true")
        # A slice keeps its offsets, which may be past what the narrower text can hold.
        batches = (pa.concat_batches([batch]).cast(schema) for batch in rows.to_batches(100_000))
        with database.connection.cursor() as cursor:
            cursor.adbc_ingest(
                own,
                pa.RecordBatchReader.from_batches(schema, batches),
                mode="append",
                **dict(zip(("db_schema_name", "catalog_name"), above, strict=False)),
            )

    using(variable, name, replace, writes=True)


def _columns(database: Database, schema: pa.Schema) -> str:
    kinds = {pa.int64(): "bigint", pa.string(): database.text_type}
    key, *others = (f"{database.quoted(field.name)} {kinds[field.type]}" for field in schema)
    # The warehouses have no indexes.
    is_indexed = database.kind in ("postgresql", "sqlite")
    return ", ".join([f"{key} primary key" if is_indexed else key, *others])


def _require_ours(
    database: Database, quoted: str, schema: pa.Schema, experiment: str, name: str
) -> None:
    cure = "It was left as it is. Name another with --table."
    if (found := database.fetch(f"select * from {quoted} limit 0").column_names) != schema.names:
        raise InputError(f"{name}: it exists, with the columns {some(found, 10)}. {cure}")
    held = database.fetch(f"select distinct {database.quoted('experiment')} from {quoted}")
    if others := [other for other in held.column(0).to_pylist() if other != experiment]:
        raise InputError(f"{name}: it holds the assignment of {some(others)}. {cure}")
