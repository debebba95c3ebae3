"""Checking stored versions, and removing the drafts that nothing depends on."""

import datetime as dt
import shutil

from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import InterferenceError, WarehouseError
from interference_pipeline.lifecycle.pipeline import ANALYSIS, STAGES
from interference_pipeline.lifecycle.stage import Run, build, now
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import MANIFEST, SOURCE, Json, NewerFormat, Version


def verify(home: Home, name: str, engines: Engines) -> list[Json]:
    """For each version: its damaged files, and whether its stored inputs give its hash again.

    `reproduced` is None, with the reason in `note`, where it could not be recomputed.
    """
    home.require(name)
    store = home.store(name)
    with store.exclusive():
        try:
            engine = Run.of(home, name).spec.engine
        except InterferenceError:
            engine = "local"
        versions = {(a, v) for a in store.assets() for v in store.version_ids(a)} | _needed(store)
        in_order = sorted(versions, key=lambda key: (list(STAGES).index(key[0]), key[1]))
        return [
            _verify_one(home, store, asset, version, engines, engine) for asset, version in in_order
        ]


def _verify_one(
    home: Home, store: Store, asset: str, version_id: str, engines: Engines, engine: str
) -> Json:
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
        draft, again = build(
            STAGES[asset],
            store,
            inputs,
            manifest.settings,
            engines[engine],
            home.experiments,
            "verify",
        )
    except InterferenceError as error:
        return found | {"note": str(error)}
    shutil.rmtree(draft.folder)
    same = again.hashed() == version_id
    return found | {
        "reproduced": same,
        "note": None
        if same
        else f"made by release {manifest.code_version}; this is {again.code_version}",
    }


def prune(home: Home, name: str, older_than: dt.timedelta, *, dry_run: bool) -> list[Json]:
    """Remove superseded drafts, and list them."""
    home.require(name)
    store, removed = home.store(name), []
    with store.exclusive():
        stored = [(asset, v) for asset in store.assets() for v in store.version_ids(asset)]
        used = {
            (asset, entry.version): entry.at
            for asset in store.assets()
            for entry in store.log(asset)
        }
        recent = {key for key in stored if key in used and used[key] > now() - older_than}
        kept = _needed(store, recent, strict=True)
        # Dependents go first, so that a crash leaves no version without its inputs.
        for asset, version in sorted(
            set(stored) - kept, key=lambda key: (-list(STAGES).index(key[0]), key[1])
        ):
            folder = store.folder / asset / version
            removed.append(
                {
                    "asset": asset,
                    "version": version,
                    "bytes": sum(f.stat().st_size for f in folder.iterdir()),
                }
            )
            if not dry_run:
                durable.remove_folder(folder)
    return removed


def _needed(
    store: Store, also: set[tuple[str, str]] | None = None, *, strict: bool = False
) -> set[tuple[str, str]]:
    """Current and pinned versions, every result and outcome, and all that those were made from.

    With `strict`, a damaged manifest is an error, since what it depends on cannot be known.
    """
    waiting = [(asset, version) for asset in store.assets() if (version := store.current_id(asset))]
    waiting += [
        (stage.name, entry.version) for stage in ANALYSIS for entry in store.log(stage.name)
    ]
    waiting += also or ()
    needed: set[tuple[str, str]] = set()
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
