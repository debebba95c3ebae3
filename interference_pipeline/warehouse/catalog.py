"""warehouse.duckdb, the file that people open. It is derived from the versions and never edited.

DuckDB lets a single reader lock out every writer, so a new file is built and renamed into place.
"""

import json
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from interference_pipeline.errors import WarehouseError
from interference_pipeline.inputs.sql import connect, file_list, identifier, literal
from interference_pipeline.record import digest
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import UpstreamVersion, Version

KEY = ("experiment", "asset", "version")
VERSIONS = pa.schema(
    dict.fromkeys(KEY, pa.string())
    | {"current": pa.bool_(), "pinned": pa.bool_()}
    | {"created": pa.timestamp("us"), "format": pa.int32()}
    | dict.fromkeys(("run_id", "code_version", "settings", "facts"), pa.string())
)
LINEAGE = pa.schema(
    dict.fromkeys((*KEY, "input_asset", "input_version", "input_experiment"), pa.string())
)
SMALL_TABLES = {
    "cluster_plan",
    "clusters",
    "strata",
    "pre_period_balance",
    "interference_test",
    "stratum_effects",
    "estimates",
}
"""The tables that are copied into the catalog. The others are views of their Parquet files."""


def refresh_catalog(home: Home) -> None:
    """Rebuild the catalog if versions have come or gone, or the home has moved."""
    catalog, stamp = home.warehouse / "warehouse.duckdb", home.warehouse / "catalog.stamp"

    def is_fresh() -> bool:
        return catalog.exists() and stamp.exists() and stamp.read_text() == _fingerprint(home)

    if not home.warehouse.is_dir() or is_fresh():
        return
    with durable.locked(home.warehouse / "lock", "the catalog"):
        if is_fresh():
            return
        durable.remove_partials(home.warehouse)
        state = _fingerprint(home)
        with durable.atomic_write(catalog) as partial:
            try:
                _build(home, partial)
            except duckdb.Error as error:
                raise OSError(str(error)) from error
            # A log left by someone who wrote to the old file must not be replayed into this one.
            catalog.with_suffix(".duckdb.wal").unlink(missing_ok=True)
        durable.write_text(stamp, state)


def _fingerprint(home: Home) -> str:
    """A hash of the paths of all stored records, which changes whenever the catalog must."""
    patterns = ("*/launch.json", "*/log/*/[0-9]*.json", "*/*/[0-9a-f]*/manifest.json")
    folder = home.warehouse / "experiments"
    found = (file for pattern in patterns for file in folder.glob(pattern))
    stored = sorted(str(file) for file in found if "scratch" not in file.parts[-3:])
    return digest([LINEAGE.names, stored])


def _build(home: Home, file: Path) -> None:
    rows, lineage = [], []
    tables: dict[str, list[tuple[Path, bool]]] = {}
    for name, version, current, pinned in _queryable_versions(home):
        manifest = version.manifest
        key = {"experiment": name, "asset": manifest.asset, "version": version.id}
        rows.append(
            key
            | manifest.model_dump(include={"created", "format", "run_id", "code_version"})
            | {"current": current, "pinned": pinned}
            | {"settings": json.dumps(manifest.settings), "facts": json.dumps(manifest.facts)}
        )
        inputs = [
            UpstreamVersion(experiment=name, asset=a, version=v) for a, v in manifest.inputs.items()
        ]
        lineage += [
            key | {f"input_{field}": value for field, value in read.model_dump().items()}
            for read in (*inputs, *manifest.borrowed)
        ]
        for table, parts in version.tables.items():
            tables.setdefault(table, []).extend((version.folder / part, current) for part in parts)
    with connect() as connection:
        # The oldest storage format, which analysts with DuckDB 1.x can open too.
        connection.execute(
            f"attach {literal(file)} as warehouse (storage_version 'v1.0.0'); use warehouse; begin"
        )
        for table, found, schema in (("versions", rows, VERSIONS), ("lineage", lineage, LINEAGE)):
            connection.register("content", pa.Table.from_pylist(found, schema))
            connection.execute(f"create table {table} as from content")
        for table, files in tables.items():
            kind = "table" if table in SMALL_TABLES else "view"
            everything, present = [f for f, _ in files], [f for f, current in files if current]
            history = _scan_sql(everything)
            latest = _scan_sql(present) if present else f"{history} limit 0"
            connection.execute(f"create {kind} {identifier(table + '_history')} as {history}")
            connection.execute(f"create {kind} {identifier(table)} as {latest}")
        connection.execute("commit; checkpoint warehouse")


def _queryable_versions(home: Home) -> list[tuple[str, Version, bool, bool]]:
    """Each whole version as (experiment, version, is current, is pinned).

    Damaged versions are left out, and `verify` reports them.
    """
    found = []
    for store in map(home.store, home.names()):
        for asset in store.assets():
            try:
                current, launch = store.current_id(asset), store.launch()
                versions = [store.find(asset, version) for version in store.version_ids(asset)]
            except WarehouseError:
                continue
            pinned = launch and launch.versions.get(asset)
            whole = [v for v in versions if v and _can_be_queried(v)]
            found += [(store.name, v, v.id == current, v.id == pinned) for v in whole]
    return found


def _can_be_queried(version: Version) -> bool:
    """Whether its files open, as one that does not would fail the whole build.

    Tables that are copied are checked in full.
    """
    if SMALL_TABLES & version.tables.keys():
        return not version.damaged_files()
    try:
        for file in version.folder.glob("*.parquet"):
            pq.read_metadata(file)
    except (OSError, pa.ArrowException):
        return False
    return True


def _scan_sql(files: list[Path]) -> str:
    return (
        "select parse_path(filename)[-4] as experiment, parse_path(filename)[-2] as version, * "
        f"exclude (filename) from read_parquet({file_list(files)}, filename = true, union_by_name "
        "= true, hive_partitioning = false)"
    )
