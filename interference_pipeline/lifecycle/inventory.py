"""The versions that a store holds, and those that it cannot do without."""

from collections.abc import Iterable

from interference_pipeline.errors import WarehouseError
from interference_pipeline.lifecycle.stages import ANALYSIS, STAGES
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import NewerFormat, Version

Key = tuple[str, str]
"""An asset and one of its versions."""


def stored_versions(store: Store) -> set[Key]:
    return {(asset, version) for asset in store.assets() for version in store.version_ids(asset)}


def lifecycle_order(key: Key) -> tuple[int, str]:
    """A sort key that puts versions in the order in which their stages run."""
    return list(STAGES).index(key[0]), key[1]


def needed_versions(store: Store, also: Iterable[Key] = (), *, strict: bool = False) -> set[Key]:
    """Current and pinned versions, every result and outcome, and all that those were made from.

    With `strict`, a damaged manifest is an error, since that version's inputs cannot be known.
    """
    queue = [(asset, version) for asset in store.assets() if (version := store.current_id(asset))]
    queue += [(stage.name, entry.version) for stage in ANALYSIS for entry in store.log(stage.name)]
    queue += also
    needed: set[Key] = set()
    while queue:
        if (key := queue.pop()) not in needed:
            needed.add(key)
            if stored_version := store.open(*key) if strict else open_if_intact(store, *key):
                queue += stored_version.manifest.inputs.items()
    return needed


def versions_used_elsewhere(home: Home, name: str) -> set[Key]:
    """The experiment's versions from which other experiments' stored versions were made."""
    others = [home.store(other) for other in home.names() if other != name]
    versions = (open_if_intact(store, *key) for store in others for key in stored_versions(store))
    upstream = (read for version in versions if version for read in version.manifest.borrowed)
    return {(read.asset, read.version) for read in upstream if read.experiment == name}


def open_if_intact(store: Store, asset: str, version: str) -> Version | None:
    """The version, or None if it is missing or damaged."""
    try:
        return store.open(asset, version)
    except NewerFormat:
        raise
    except WarehouseError:
        return None
