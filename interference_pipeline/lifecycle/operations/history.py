"""What an experiment's assets have been."""

from interference_pipeline.lifecycle.operations.status import brief
from interference_pipeline.lifecycle.stages import interference_test
from interference_pipeline.record import as_json
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import Json


def history_of(store: Store) -> list[Json]:
    """Every time that an asset's current version changed, oldest first."""
    launch, rows = store.launch(), []
    for asset in store.assets():
        log, current = store.log(asset), store.current_id(asset)
        changes = [
            entry for at, entry in enumerate(log) if not at or entry.version != log[at - 1].version
        ]
        for entry in changes:
            version = store.find(asset, entry.version)
            result = None
            if version and asset == interference_test.STAGE.name:
                result = brief(interference_test.STAGE.stored(version).facts)
            state = {
                "asset": asset,
                "current": entry is changes[-1] and entry.version == current,
                "pinned": bool(launch and launch.versions.get(asset) == entry.version),
                "stored": version is not None,
                "inputs": version.manifest.inputs if version else None,
                "borrowed": list(map(as_json, version.manifest.borrowed)) if version else None,
                "result": result,
            }
            rows.append(as_json(entry, "at", "version", "run_id", "settings") | state)
    return sorted(rows, key=lambda row: str(row["at"]))
