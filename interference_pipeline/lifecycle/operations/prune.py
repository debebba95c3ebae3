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
    store, removed = home.store(name), []
    with store.exclusive():
        stored = stored_versions(store)
        used = {
            (asset, entry.version): entry.at
            for asset in store.assets()
            for entry in store.log(asset)
        }
        recent = {key for key in stored if key in used and used[key] > now() - older_than}
        kept = needed_versions(
            store, recent | (versions_used_elsewhere(home, name) & stored), strict=True
        )
        # Dependents go first, so that a crash leaves no version without its inputs.
        for asset, version in sorted(stored - kept, key=lifecycle_order, reverse=True):
            folder = store.folder / asset / version
            size = sum(file.stat().st_size for file in folder.iterdir())
            removed.append({"asset": asset, "version": version, "bytes": size})
            if not dry_run:
                durable.remove_folder(folder)
    return removed
