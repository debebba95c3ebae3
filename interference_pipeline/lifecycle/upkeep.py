"""Checking stored versions, and removing the drafts that nothing depends on."""

import datetime as dt
import shutil
from collections.abc import Iterable

from interference_pipeline.engines.base import Engine
from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import InterferenceError, WarehouseError
from interference_pipeline.lifecycle.pipeline import ANALYSIS, STAGES
from interference_pipeline.lifecycle.stage import Run, build, now
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import MANIFEST, SOURCE, Json, NewerFormat, Version

Key = tuple[str, str]
"""An asset and one of its versions."""


def verify(home: Home, name: str, engines: Engines) -> list[Json]:
    """For each version: its damaged files, and whether its stored inputs give its hash again.

    `reproduced` is None, with the reason in `note`, where it could not be recomputed.
    """
    home.require(name)
    store = home.store(name)
    with store.exclusive():
        try:
            engine = engines[Run.of(home, name).spec.engine]
        except InterferenceError:
            engine = engines["local"]
        versions = sorted(_stored(store) | _needed(store), key=_lifecycle_order)
        return [_verify_one(home, store, asset, version, engine) for asset, version in versions]


def _verify_one(home: Home, store: Store, asset: str, version_id: str, engine: Engine) -> Json:
    found: Json = {
        "asset": asset,
        "version": version_id,
        "intact": False,
        "reproduced": None,
        "note": None,
    }
    if not (version := _opened(store, asset, version_id)):
        return found | {"damaged": [str(store.folder / asset / version_id / MANIFEST)]}
    damaged, manifest = version.damaged_files(), version.manifest
    found |= {"intact": not damaged, "damaged": [str(file) for file in damaged]}
    if SOURCE in manifest.settings:
        return found | {"note": "a snapshot of a source, so not recomputed"}
    try:
        inputs = {name: store.open(name, stored) for name, stored in manifest.inputs.items()}
        stage = STAGES[asset]
        draft, again = build(home, store, stage, inputs, manifest.settings, engine, "verify")
    except InterferenceError as error:
        return found | {"note": str(error)}
    shutil.rmtree(draft.folder)
    if again.hashed() == version_id:
        return found | {"reproduced": True}
    releases = f"made by release {manifest.code_version}; this is {again.code_version}"
    return found | {"reproduced": False, "note": releases}


def prune(home: Home, name: str, older_than: dt.timedelta, *, dry_run: bool) -> list[Json]:
    """Remove superseded drafts, and list them."""
    home.require(name)
    store, removed = home.store(name), []
    with store.exclusive():
        stored = _stored(store)
        used = {
            (asset, entry.version): entry.at
            for asset in store.assets()
            for entry in store.log(asset)
        }
        recent = {key for key in stored if key in used and used[key] > now() - older_than}
        kept = _needed(store, recent, strict=True)
        # Dependents go first, so that a crash leaves no version without its inputs.
        for asset, version in sorted(stored - kept, key=_lifecycle_order, reverse=True):
            folder = store.folder / asset / version
            size = sum(file.stat().st_size for file in folder.iterdir())
            removed.append({"asset": asset, "version": version, "bytes": size})
            if not dry_run:
                durable.remove_folder(folder)
    return removed


def _stored(store: Store) -> set[Key]:
    return {(asset, version) for asset in store.assets() for version in store.version_ids(asset)}


def _lifecycle_order(key: Key) -> tuple[int, str]:
    return list(STAGES).index(key[0]), key[1]


def _needed(store: Store, also: Iterable[Key] = (), *, strict: bool = False) -> set[Key]:
    """Current and pinned versions, every result and outcome, and all that those were made from.

    With `strict`, a damaged manifest is an error, since what it depends on cannot be known.
    """
    waiting = [(asset, version) for asset in store.assets() if (version := store.current_id(asset))]
    waiting += [
        (stage.name, entry.version) for stage in ANALYSIS for entry in store.log(stage.name)
    ]
    waiting += also
    needed: set[Key] = set()
    while waiting:
        if (key := waiting.pop()) not in needed:
            needed.add(key)
            if found := store.open(*key) if strict else _opened(store, *key):
                waiting += found.manifest.inputs.items()
    return needed


def _opened(store: Store, asset: str, version: str) -> Version | None:
    try:
        return store.open(asset, version)
    except NewerFormat:
        raise
    except WarehouseError:
        return None
