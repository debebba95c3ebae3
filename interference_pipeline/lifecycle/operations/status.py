"""Where experiments stand: the rows of `status` and `history`, and reports/index.html."""

from interference_pipeline.errors import InterferenceError
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.result import Check
from interference_pipeline.lifecycle.freshness import (
    by_earlier_method,
    database_changed,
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
from interference_pipeline.report.caveats import changed_result
from interference_pipeline.report.labels import answer
from interference_pipeline.report.next_steps import next_step
from interference_pipeline.report.overviews import render_index
from interference_pipeline.report.story import story_of
from interference_pipeline.simulation.planning import is_underpowered
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.runs import read_runs
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import Json, NewerFormat


def status_of(home: Home, name: str, *, with_staleness: bool = True) -> Json:
    """An experiment's stage, what is stale, and its latest result.

    A broken file or a damaged version is reported under `problem`, and not raised.
    """
    store, runs = home.store(name), read_runs(home, name)
    status: Json = {
        "name": name,
        "description": None,
        "owner": None,
        "start": None,
        "end": None,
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
        times = (entry.at for asset in store.assets() if (entry := store.latest(asset)))
        if last := runs.last_at or max(times, default=None):
            status["last_run"] = last.isoformat(timespec="seconds")
        if version := store.current_id("arm_assignments"):
            status |= {"stage": "launched" if store.launch() else "designed", "version": version}
        if look := current_look(store):
            status |= {"stage": look.status, "result": _result_row(look)}
        checks = current_checks(store, look)
        status["failed_checks"] = [check.name for check in checks if check.status == "fail"]
        run = RunContext.of(home, name)
        status |= {"description": run.spec.description, "owner": run.spec.owner}
        status |= {"start": str(run.spec.start), "end": str(run.spec.end)}
        if with_staleness:
            status["stale"] = _staleness(run)
    except NewerFormat:
        raise
    except InterferenceError as error:
        status["problem"] = str(error)
    return status


def current_look(store: Store) -> Look | None:
    """The latest result, or None before the first analysis."""
    test = store.current(interference_test.STAGE.name)
    return interference_test.STAGE.stored(test).facts if test else None


def current_checks(store: Store, look: Look | None) -> list[Check]:
    """The checks of `look` (the latest result), or the design's checks if there is no look."""
    if look:
        return look.checks
    balance = store.current(pre_period_balance.STAGE.name)
    return pre_period_balance.STAGE.stored(balance).facts.checks if balance else []


def _staleness(run: RunContext) -> list[str]:
    """The reasons why stored versions are out of date."""
    stages = ANALYSIS if run.launch else DESIGN
    stages = [s for s in stages if s.is_needed(run.spec) and run.store.latest(s.name)]
    by_old_method = [stage for stage in stages if by_earlier_method(run, stage)]
    reasons = [why_outdated(run, stage) for stage in stages if stage not in by_old_method]
    return [
        *filter(None, reasons),
        *(f"{stage.name} was made by an earlier method" for stage in by_old_method),
        *(
            f"the source of {s.name} has changed"
            for s in stages
            if sources_changed(run, s) or database_changed(run, s)
        ),
    ]


def _result_row(look: Look) -> Json:
    """The primary metric's result in brief, as `status` and `history` show it."""
    (metric, result), story = look.primary, story_of(look.metrics, look.checks, look)
    figures = result.model_dump(include={"verdict", "conclusion", "delta", "std_error", "p_value"})
    return {
        "status": look.status,
        "through": str(look.through),
        "metric": metric,
        "decision": look.decision,
        "decisions": look.decisions,
        "harm_alarms": look.harm_alarms,
        "headline": story.headline,
        "effect": story.effect and str(story.effect),
        "answer": answer(result),
        "changed": next(iter(changed_result(look)), None),
        "is_rehearsal": look.days_before_launch > 0,
    } | figures


def index_page(home: Home, dagster: str | None = None) -> str:
    """The HTML that lists every active experiment.

    Given the URL of `dagster`, as when served live, the page links to Dagster and also says which
    sources have changed.
    """
    statuses = (
        status_of(home, name, with_staleness=dagster is not None) for name in home.active_names()
    )
    return render_index([_index_row(home, status) for status in statuses], dagster)


def _index_row(home: Home, status: Json) -> Json:
    """An experiment's status, with its result's story, its next step and its pages."""
    store, report = home.store(name := status["name"]), home.report(name)
    look, needs_mending = current_look(store) if status["result"] else None, bool(status["problem"])
    if status["stage"] == "designed" and not needs_mending:
        needs_mending = bool(status["failed_checks"]) or _is_too_weak(store)
    decision = look.decision if look else None
    return status | {
        "story": story_of(look.metrics, look.checks, look) if look else None,
        "step": next_step(status["stage"], decision, needs_mending=needs_mending),
        "report": report.name if report.exists() else None,
        "has_exports": home.exports(name).is_dir(),
    }


def _is_too_weak(store: Store) -> bool:
    if not (version := store.current(pre_period_balance.STAGE.name)):
        return False
    balance = pre_period_balance.STAGE.stored(version)
    return is_underpowered(balance.facts.power, balance.settings.analysis.test)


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
