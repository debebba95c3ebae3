"""Removing the drafts that nothing depends on."""

import datetime as dt

from interference_pipeline.lifecycle.inventory import (
    lifecycle_order,
    needed_versions,
    stored_versions,
    versions_used_elsewhere,
)
from interference_pipeline.lifecycle.run import now
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import Json


def prune_drafts(home: Home, name: str, older_than: dt.timedelta, *, dry_run: bool) -> list[Json]:
    """Remove superseded drafts, or with `dry_run` only find them. Returns a row for each."""
    store, rows = home.store(name), []
    with store.exclusive():
        versions = stored_versions(store)
        last_used = {(a, entry.version): entry.at for a in store.assets() for entry in store.log(a)}
        recent = {key for key, at in last_used.items() if at > now() - older_than}
        in_use = (recent | versions_used_elsewhere(home, name)) & versions
        keep = needed_versions(store, in_use, strict=True)
        # Dependents go first, so that a crash leaves no version without its inputs.
        for asset, version in sorted(versions - keep, key=lifecycle_order, reverse=True):
            folder = store.folder / asset / version
            size = sum(file.stat().st_size for file in folder.iterdir())
            rows.append({"asset": asset, "version": version, "bytes": size})
            if not dry_run:
                durable.remove_folder(folder)
    return rows
