"""Where each experiment stands: its stage, its staleness, its history, and whether it is due."""

import datetime as dt
from itertools import takewhile

from interference_pipeline.errors import InterferenceError
from interference_pipeline.inference.look import Look
from interference_pipeline.lifecycle.pipeline import (
    ANALYSIS,
    design_stages,
    outdated,
    sources_changed,
)
from interference_pipeline.lifecycle.settings import as_json
from interference_pipeline.lifecycle.stage import Run
from interference_pipeline.report.summary import summarize
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import Json, NewerFormat

WATCHED_AFTER_FINAL = dt.timedelta(days=7)


def status(home: Home, name: str) -> Json:
    """A broken file or a damaged version is reported in `problem`, not raised."""
    store = home.store(name)
    found: Json = {
        "name": name,
        "stage": "new",
        "version": None,
        "stale": [],
        "result": None,
        "problem": None,
    }
    try:
        if version := store.current_id("arm_assignments"):
            found |= {"stage": "launched" if store.launch() else "designed", "version": version}
        if test := store.current("interference_test"):
            look = Look(**test.facts)
            found |= {"stage": look.status, "result": _brief(look)}
        found["stale"] = _staleness(Run.of(home, name))
    except NewerFormat:
        raise
    except InterferenceError as error:
        found["problem"] = str(error)
    return found


def history(store: Store) -> list[Json]:
    """Every time that an asset's current version changed, oldest first."""
    launch, rows = store.launch(), []
    for asset in store.assets():
        log, current = store.log(asset), store.current_id(asset)
        changes = [
            entry for at, entry in enumerate(log) if not at or entry.version != log[at - 1].version
        ]
        for entry in changes:
            version = store.find(asset, entry.version)
            is_result = asset == "interference_test"
            state = {
                "asset": asset,
                "current": entry is changes[-1] and entry.version == current,
                "pinned": bool(launch and launch.versions.get(asset) == entry.version),
                "stored": version is not None,
                "inputs": version.manifest.inputs if version else None,
                "result": _brief(Look(**version.facts)) if version and is_result else None,
            }
            rows.append(as_json(entry, "at", "version", "run_id", "settings") | state)
    return sorted(rows, key=lambda row: str(row["at"]))


def is_due(home: Home, name: str, now: dt.datetime) -> bool:
    """Launched, begun, and not yet final for a week. A broken file is due: its run will say so."""
    store = home.store(name)
    if not (store.launch() and home.experiment_file(name).exists()):
        return False
    log, final_since = store.log("interference_test"), None
    for entry in takewhile(lambda entry: not entry.settings["waiting_for"], reversed(log)):
        if entry.settings["planned_days"] == log[-1].settings["planned_days"]:
            final_since = entry.at
    watching = final_since is None or now <= final_since + WATCHED_AFTER_FINAL
    try:
        run = Run.of(home, name)
    except InterferenceError:
        return watching
    outcomes = store.latest("outcomes")
    extended = outcomes is not None and outcomes.settings["end"] != str(run.spec.end)
    return run.spec.activity is not None and run.spec.start <= now.date() and (watching or extended)


def _staleness(run: Run) -> list[str]:
    stages = ANALYSIS if run.launch else design_stages(run)
    made = [
        stage
        for stage in stages
        if run.store.latest(stage.name) and (stage.name != "exposures" or run.spec.exposures)
    ]
    reasons = [reason for stage in made if (reason := outdated(run, stage))]
    return reasons + [
        f"the source of {stage.name} has changed" for stage in made if sources_changed(run, stage)
    ]


def _brief(look: Look) -> Json:
    metric, result = look.primary
    figures = result.model_dump(include={"verdict", "delta", "std_error", "p_value"})
    headline = summarize(result, metric, look).headline
    return {
        "status": look.status,
        "through": str(look.through),
        "metric": metric,
        "headline": headline,
    } | figures
