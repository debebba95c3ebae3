"""The stages that read users' files. What they store is all that later stages need."""

import datetime as dt

import pyarrow as pa

from interference_pipeline.arrays import Floats
from interference_pipeline.errors import InputError
from interference_pipeline.graph.metrics import describe
from interference_pipeline.inference.completeness import coverage, daily_checks
from interference_pipeline.inference.outcomes import Observed, Values
from interference_pipeline.inference.serving import serving_checks
from interference_pipeline.inputs.activity import Activity, Reduction, Window, count_of
from interference_pipeline.inputs.edges import read_edges
from interference_pipeline.inputs.exposures import read_exposures
from interference_pipeline.lifecycle import stored
from interference_pipeline.lifecycle.settings import as_json
from interference_pipeline.lifecycle.stage import NotYet, Run, Stage, Work
from interference_pipeline.progress import announce
from interference_pipeline.spec import ActivitySource, ExposureSource, GraphSource, Metric
from interference_pipeline.warehouse.versions import SOURCE, Json


def _snapshot_graph(work: Work) -> Json:
    edges = read_edges(work.reader, GraphSource(**work.settings[SOURCE]), work.engine.totals)
    announce("Indexing edges")
    lists, matched = work.engine.store_edges(edges, work.draft.folder)
    dropped, notes = edges.account(matched, int(lists.degree.sum()) // 2)
    work.draft.files |= lists.files
    work.draft.notes += notes
    work.draft.details["dropped"] = dropped
    numbers = edges.numbers()
    work.draft.write(
        "graph_snapshot",
        pa.table({"unit_id": numbers["id"], "unit": numbers["unit"], "degree": lists.degree}),
    )
    announce("Measuring the graph")
    return describe(work.engine.graph(lists)) | {"weighted": edges.weighted}


def _activity_settings(run: Run, *keys: str) -> Json:
    """Caps and the order of metrics are left out: they do not change any unit's totals."""
    spec = run.spec
    metrics = {
        name: as_json(spec.metrics[name], "column", "per", "aggregate")
        for name in sorted(spec.metrics)
    }
    source = spec.activity and as_json(spec.activity)
    return as_json(spec, "start", "baseline_days", "known_gaps", *keys) | {
        "metrics": metrics,
        SOURCE: source,
    }


def _reduce_baseline(work: Work) -> Json:
    if work.settings[SOURCE] is None:
        return _no_baseline(work, "The experiment file names no activity")
    activity, start = _open_activity(work), dt.date.fromisoformat(work.settings["start"])
    given = work.settings["as_of"] and dt.date.fromisoformat(work.settings["as_of"])
    as_of = given or max(
        (day for day in activity.days if day < start), default=start - dt.timedelta(1)
    )
    window = Window.ending(as_of, work.settings["baseline_days"])
    if not activity.days.keys() & window.days:
        return _no_baseline(work, f"The activity has no day from {window.first} to {window.last}")
    return _reduce(work, "baseline_activity", activity, window) | {"as_of": str(as_of)}


def _no_baseline(work: Work, reason: str) -> Json:
    work.draft.write("baseline_activity", stored.metrics_table(pa.array([], pa.string()), {}))
    return {
        "metrics": [],
        "problems": {},
        "checks": [],
        "warnings": [f"{reason}, so strata and balance rest on the graph alone."],
    }


def _reduce_outcomes(work: Work) -> Json:
    activity = _open_activity(work)
    window = Window(*(dt.date.fromisoformat(work.settings[key]) for key in ("start", "end")))
    if not activity.days.keys() & window.days:
        span = (
            f"runs from {min(activity.days)} to {max(activity.days)}"
            if activity.days
            else "is empty"
        )
        span += ", leaving out `known_gaps`" * bool(work.settings["known_gaps"])
        raise NotYet(
            f"{activity.table.name} has no day from {window.first} to {window.last} yet; it "
            f"{span}. Analyze again when the data has come, or rehearse with `interference "
            "simulate`."
        )
    return _reduce(work, "outcomes", activity, window)


def _open_activity(work: Work) -> Activity:
    metrics = [Metric(**settings) for settings in work.settings["metrics"].values()]
    named = {(name, m.aggregate == "count") for m in metrics for name in (m.column, m.per) if name}
    return Activity(
        work.reader,
        ActivitySource(**work.settings[SOURCE]),
        sorted(name for name, is_counted in named if not is_counted),
        work.engine.totals,
        left_out=[dt.date.fromisoformat(day) for day in work.settings["known_gaps"]],
        counted=sorted(name for name, is_counted in named if is_counted),
    )


def _reduce(work: Work, table: str, activity: Activity, window: Window) -> Json:
    """Each metric in the window and in the baseline's length of days before it."""
    ids = stored.unit_ids(work.inputs["graph_snapshot"])
    earlier = window.before(work.settings["baseline_days"])
    windows = [window, earlier] if activity.days.keys() & earlier.days else [window]
    reduced = activity.reduce(windows, ids)
    reached = [activity.reached(w) for w in windows]
    metrics, problems = _metrics(work.settings["metrics"], reduced, [len(days) for days in reached])
    work.draft.write(table, stored.metrics_table(ids, metrics))
    work.draft.notes += reduced.notes
    rows = {day: activity.days.get(day, 0) for days in reached for day in days}
    checks = [
        coverage(reduced.known_ids, reduced.active_ids, reduced.strangers),
        *daily_checks(rows),
    ]
    absent = [str(day) for day in window.days if day not in activity.days]
    return {
        "metrics": list(metrics),
        "problems": problems,
        "first_day": str(window.first),
        "last_day": str(reached[0][-1]),
        "days": len(reached[0]),
        "days_before": len(reached[1]) if len(reached) > 1 else 0,
        "days_without_data": [day for day in absent if day not in work.settings["known_gaps"]],
        "checks": [as_json(check) for check in checks],
        "warnings": [f"{name} is left out. {problem}" for name, problem in problems.items()],
    }


def _metrics(
    wanted: Json, reduced: Reduction, days: list[int]
) -> tuple[dict[str, Observed], dict[str, str]]:
    """The sound metrics, and what is wrong with each of the others."""
    metrics, problems = {}, {}
    for name, settings in wanted.items():
        metric = Metric(**settings)
        keys = [_totals_key(metric, column) for column in (metric.column, metric.per) if column]
        if fault := next(filter(None, map(reduced.problems.get, keys)), None):
            problems[name] = fault
        else:
            now, *before = (_values(reduced, metric, *window) for window in enumerate(days))
            metrics[name] = Observed(now, before[0] if before else None)
    if not metrics:
        raise InputError(next(iter(problems.values())))
    return metrics, problems


def _totals_key(metric: Metric, column: str) -> str:
    return count_of(column) if metric.aggregate == "count" else column


def _values(reduced: Reduction, metric: Metric, window: int, days: int) -> Values:
    def of(column: str) -> Floats:
        total = reduced.totals[_totals_key(metric, column)][window]
        return (total > 0).astype(float) if metric.aggregate == "any" else total / days

    return Values(of(metric.column), of(metric.per) if metric.per else None)


def _audit_exposures(work: Work) -> Json:
    assignment = work.inputs["arm_assignments"]
    ids = stored.unit_ids(assignment)
    seen = read_exposures(
        work.reader, ExposureSource(**work.settings[SOURCE]), ids, work.engine.totals
    )
    work.draft.write(
        "exposures",
        pa.table(
            {"unit_id": ids, "saw_treatment": seen.saw_treatment, "saw_control": seen.saw_control}
        ),
    )
    work.draft.notes.append(seen.note)
    checks = serving_checks(
        stored.assignment_of(assignment),
        seen.saw_treatment,
        seen.saw_control,
        seen.strangers,
        lambda units: ids.take(units).to_pylist(),
    )
    return {"checks": [as_json(check) for check in checks]}


GRAPH_SNAPSHOT = Stage(
    "graph_snapshot",
    "Reading the graph",
    inputs=lambda _: [],
    settings=lambda run: {SOURCE: as_json(run.spec.graph)},
    build=_snapshot_graph,
    sources=lambda spec: [spec.graph, spec.graph.eligible],
)
BASELINE_ACTIVITY = Stage(
    "baseline_activity",
    "Reading the baseline",
    inputs=lambda _: ["graph_snapshot"],
    settings=lambda run: _activity_settings(run, "as_of"),
    build=_reduce_baseline,
    sources=lambda spec: [spec.activity],
)
OUTCOMES = Stage(
    "outcomes",
    "Reading the outcomes",
    inputs=lambda _: ["graph_snapshot"],
    settings=lambda run: _activity_settings(run, "end"),
    build=_reduce_outcomes,
    sources=lambda spec: [spec.activity],
)
EXPOSURES = Stage(
    "exposures",
    "Reading the exposure log",
    inputs=lambda _: ["arm_assignments"],
    settings=lambda run: {SOURCE: as_json(run.spec, "exposures")["exposures"]},
    build=_audit_exposures,
    sources=lambda spec: [spec.exposures],
)
