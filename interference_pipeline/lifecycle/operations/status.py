"""Where experiments stand: the rows of `status` and `history`, and reports/index.html."""

from interference_pipeline.errors import InterferenceError
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check
from interference_pipeline.lifecycle.freshness import (
    by_earlier_method,
    sources_changed,
    why_outdated,
)
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import (
    ANALYSIS,
    DESIGN,
    interference_test,
    pre_period_balance,
)
from interference_pipeline.record import as_json
from interference_pipeline.report.labels import answer
from interference_pipeline.report.overviews import render_index
from interference_pipeline.report.summary import changed_result, summarize
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.runs import read_runs
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import Json, NewerFormat


def status_of(home: Home, name: str, *, with_staleness: bool = True) -> Json:
    """An experiment's stage, what is stale, and its latest result.

    A broken file or a damaged version is reported under `problem`, and not raised.
    """
    store, runs = home.store(name), read_runs(home, name)
    found: Json = {
        "name": name,
        "description": None,
        "owner": None,
        "stage": "new",
        "retired": store.is_retired,
        "version": None,
        "stale": [],
        "result": None,
        "failed_checks": [],
        "last_run": None,
        "failure": str(runs.failure) if runs.failure else None,
        "problem": None,
    }
    try:
        stored = (entry.at for asset in store.assets() if (entry := store.latest(asset)))
        if last := runs.last_at or max(stored, default=None):
            found["last_run"] = last.isoformat(timespec="seconds")
        if version := store.current_id("arm_assignments"):
            found |= {"stage": "launched" if store.launch() else "designed", "version": version}
        if look := current_look(store):
            found |= {"stage": look.status, "result": _result_row(look)}
        found["failed_checks"] = [c.name for c in current_checks(store, look) if c.status == "fail"]
        run = RunContext.of(home, name)
        found |= {"description": run.spec.description, "owner": run.spec.owner}
        if with_staleness:
            found["stale"] = _staleness(run)
    except NewerFormat:
        raise
    except InterferenceError as error:
        found["problem"] = str(error)
    return found


def current_look(store: Store) -> Look | None:
    """The latest result, or None before the first analysis."""
    test = store.current(interference_test.STAGE.name)
    return interference_test.STAGE.stored(test).facts if test else None


def current_checks(store: Store, look: Look | None) -> list[Check]:
    """The checks of `look`, the latest result, or before there is one, those of the design."""
    if look:
        return look.checks
    balance = store.current(pre_period_balance.STAGE.name)
    return pre_period_balance.STAGE.stored(balance).facts.checks if balance else []


def _staleness(run: RunContext) -> list[str]:
    """The reasons why stored versions are out of date."""
    stages = ANALYSIS if run.launch else DESIGN
    made = [stage for stage in stages if stage.is_needed(run.spec) and run.store.latest(stage.name)]
    earlier = [stage for stage in made if by_earlier_method(run, stage)]
    return [
        *(
            reason
            for stage in made
            if stage not in earlier and (reason := why_outdated(run, stage))
        ),
        *(f"{stage.name} was made by an earlier method" for stage in earlier),
        *(f"the source of {s.name} has changed" for s in made if sources_changed(run, s)),
    ]


def _result_row(look: Look) -> Json:
    """The primary metric's result in brief, as `status` and `history` show it."""
    metric, result = look.primary
    figures = result.model_dump(include={"verdict", "conclusion", "delta", "std_error", "p_value"})
    headline = summarize(result, metric, look).headline
    return {
        "status": look.status,
        "through": str(look.through),
        "metric": metric,
        "headline": headline,
        "answer": answer(result),
        "changed": next(iter(changed_result(look)), None),
        "is_rehearsal": look.days_before_launch > 0,
    } | figures


def index_page(home: Home, dagster: str | None = None) -> str:
    """The HTML that lists every active experiment.

    Given the URL of `dagster`, as when it is served live, it links there and also looks at the
    sources for changes.
    """
    rows = [
        status_of(home, name, with_staleness=dagster is not None)
        | {
            "report": report.name if (report := home.report(name)).exists() else None,
            "has_exports": home.exports(name).is_dir(),
        }
        for name in home.active_names()
    ]
    return render_index(rows, dagster)


def refresh_index(home: Home) -> None:
    """Write reports/index.html, unless the home has never had an experiment."""
    if home.names() or home.index.exists():
        home.publish(home.index, index_page(home))


def history_of(store: Store) -> list[Json]:
    """A row for each time that an asset's current version changed, oldest first."""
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
                result = _result_row(interference_test.STAGE.stored(version).facts)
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
