"""Checking that stored versions are whole, and that their inputs still give them."""

import shutil

from interference_pipeline.engines.base import Engine
from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import InterferenceError
from interference_pipeline.lifecycle.inventory import (
    lifecycle_order,
    needed_versions,
    open_if_intact,
    stored_versions,
)
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.runner import build
from interference_pipeline.lifecycle.stages import STAGES
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import MANIFEST, SOURCE, Json, Version


def verify_versions(home: Home, name: str, engines: Engines) -> list[Json]:
    """For each version: its damaged files, and whether its stored inputs give its hash again.

    `reproduced` is None, with the reason in `note`, for a version that could not be recomputed.
    """
    store = home.store(name)
    with store.exclusive():
        try:
            engine = engines[RunContext.of(home, name).spec.engine]
        except InterferenceError:
            engine = engines["local"]
        versions = sorted(stored_versions(store) | needed_versions(store), key=lifecycle_order)
        return [_verify_one(home, store, asset, version, engine) for asset, version in versions]


def _verify_one(home: Home, store: Store, asset: str, version_id: str, engine: Engine) -> Json:
    """One version's row of `verify_versions`."""
    row: Json = {
        "asset": asset,
        "version": version_id,
        "intact": False,
        "reproduced": None,
        "earlier_method": False,
        "note": None,
    }
    if not (version := open_if_intact(store, asset, version_id)):
        return row | {"damaged": [str(store.folder / asset / version_id / MANIFEST)]}
    damaged_files, manifest = version.damaged_files(), version.manifest
    row |= {"intact": not damaged_files, "damaged": [str(file) for file in damaged_files]}
    stage, revision = STAGES[asset], _latest_revision(store, version)
    if revision != stage.revision:
        is_earlier = revision < stage.revision
        method = "an earlier" if is_earlier else "a later"
        note = (
            f"made by {method} method (revision {revision}; this release has {stage.revision}), "
            "so not recomputed"
        )
        return row | {"earlier_method": is_earlier, "note": note}
    if SOURCE in manifest.settings:
        return row | {"note": "a snapshot of a source, so not recomputed"}
    try:
        inputs = {name: store.open(name, input_id) for name, input_id in manifest.inputs.items()}
        draft, rebuild = build(
            home, store, stage, inputs, manifest.borrowed, manifest.settings, engine, "verify"
        )
    except InterferenceError as error:
        return row | {"note": str(error)}
    shutil.rmtree(draft.folder)
    if rebuild.compute_hash() == version_id:
        return row | {"reproduced": True}
    releases = f"made by release {manifest.code_version}; this is {rebuild.code_version}"
    return row | {"reproduced": False, "note": releases}


def _latest_revision(store: Store, version: Version) -> int:
    """The stage's revision that made this version, or a later one that gave the same version."""
    log = store.log(version.manifest.asset)
    return max([version.manifest.revision, *(e.revision for e in log if e.version == version.id)])
