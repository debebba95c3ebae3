"""The stage that tests a launched experiment."""

import datetime as dt
from zoneinfo import ZoneInfo

import pyarrow as pa

from interference_pipeline.design.contrast import Contrast
from interference_pipeline.engines.base import Engine
from interference_pipeline.errors import InputError, count
from interference_pipeline.inference.analysis import Trial
from interference_pipeline.inference.look import Look
from interference_pipeline.inference.outcomes import Untestable
from interference_pipeline.inference.result import Result
from interference_pipeline.inference.verdicts import early_alarm_level, judge
from interference_pipeline.lifecycle import stored
from interference_pipeline.lifecycle.designing import metric_settings
from interference_pipeline.lifecycle.settings import as_json, changes_since
from interference_pipeline.lifecycle.stage import NotYet, Run, Stage, Work, now
from interference_pipeline.progress import track
from interference_pipeline.spec import Analysis, Design, Experiment
from interference_pipeline.warehouse.versions import Json, Version

AUDITED = ("pre_period_balance", "outcomes", "exposures")
TABLED_INTERVALS = ("spillover", "launch")


def trial_of(snapshot: Version, assignment: Version, analysis: Analysis, engine: Engine) -> Trial:
    drawn_with = assignment.manifest.settings
    return Trial(
        stored.assignment_of(assignment),
        analysis,
        stored.graph_of(snapshot, engine),
        Contrast(**assignment.facts["contrast"]),
        Design(**drawn_with["design"]),
        drawn_with["seed"],
    )


def require_launched(run: Run) -> None:
    if not run.launch:
        raise NotYet(
            f"{run.name} is not launched, so there is nothing to analyze. Run `interference "
            f"launch {run.name}` first."
        )
    if not run.spec.activity:
        raise NotYet(
            f"{run.home.experiment_file(run.name)} names no activity to analyze. Add `activity` "
            "and `metrics`."
        )


def _settings(run: Run) -> Json:
    assert run.launch
    outcomes = run.need("outcomes")
    waiting_for = _waiting_for(run.spec, outcomes)
    spec, at_launch = run.spec, Experiment.model_validate(run.launch.experiment)
    alarm_level = early_alarm_level(_look_number(run, outcomes), at_launch.days)
    gaps = sum(spec.start <= gap <= spec.end for gap in set(spec.known_gaps))
    return metric_settings(run) | {
        "analysis": as_json(spec.analysis),
        "changes": changes_since(run.launch, spec),
        "planned_days": spec.days - gaps,
        "waiting_for": waiting_for,
        "early_alarm_level": alarm_level if waiting_for else None,
    }


def _waiting_for(spec: Experiment, outcomes: Version) -> str | None:
    assert spec.activity
    if missing := outcomes.facts["days_without_data"]:
        return f"{count(len(missing), 'more day')} of data, starting with {missing[0]}"
    settled = spec.end + dt.timedelta(spec.settle_days)
    today = now().astimezone(ZoneInfo(spec.activity.timezone)).date()
    return None if today > settled else f"late data to settle, until the end of {settled}"


def _look_number(run: Run, outcomes: Version) -> int:
    """Each new version of the outcomes is a look. Testing the same one again is not."""
    seen = dict.fromkeys([*(entry.version for entry in run.store.log("outcomes")), outcomes.id])
    return list(seen).index(outcomes.id) + 1


def _test(work: Work) -> Json:
    settings, outcomes = work.settings, work.inputs["outcomes"].facts
    audited = [work.inputs[name] for name in AUDITED if name in work.inputs]
    look = Look(
        status="interim" if settings["waiting_for"] else "final",
        metrics=judge(_test_metrics(work), settings["early_alarm_level"]),
        through=outcomes["last_day"],
        days=outcomes["days"],
        planned_days=settings["planned_days"],
        waiting_for=settings["waiting_for"],
        early_alarm_level=settings["early_alarm_level"],
        changes=settings["changes"],
        checks=[check for version in audited for check in version.facts["checks"]],
    )
    work.draft.write("interference_test", _results_table(look))
    if rows := [row for result in look.metrics.values() for row in result.strata]:
        names = pa.array([name for name, result in look.metrics.items() for _ in result.strata])
        work.draft.write("stratum_effects", stored.records_table(rows, metric=names))
    return as_json(look)


def _test_metrics(work: Work) -> dict[str, Result]:
    """A fault in a secondary metric is that metric's result. The primary one has to be sound."""
    inputs, wanted = work.inputs, work.settings["metrics"]
    names, problems = [metric["name"] for metric in wanted], inputs["outcomes"].facts["problems"]
    if names[0] in problems:
        raise InputError(problems[names[0]])
    analysis = Analysis(**work.settings["analysis"])
    trial = trial_of(inputs["graph_snapshot"], inputs["arm_assignments"], analysis, work.engine)
    metrics = stored.metrics_of(inputs["outcomes"], wanted)
    return {
        name: trial.test(metrics[name])
        if name in metrics
        else trial.untestable(Untestable("invalid", problems[name]))
        for name in track(names, "Testing")
    }


def _results_table(look: Look) -> pa.Table:
    results = list(look.metrics.values())
    table = stored.records_table(
        results,
        metric=pa.array(list(look.metrics)),
        look=pa.repeat(look.status, len(results)),
        through=pa.repeat(look.through, len(results)),
    )
    for name in TABLED_INTERVALS:
        for suffix, part in (("", "estimate"), ("_low", "low"), ("_high", "high")):
            table = table.append_column(
                name + suffix, pa.array([_figure(r, name, part) for r in results], pa.float64())
            )
    return table


def _figure(result: Result, effect: str, part: str) -> float | None:
    return getattr(getattr(result.effects, effect, None), part, None)


INTERFERENCE_TEST = Stage(
    "interference_test",
    "Testing",
    inputs=lambda run: [
        "graph_snapshot",
        "arm_assignments",
        "pre_period_balance",
        "outcomes",
        *["exposures"] * bool(run.spec.exposures),
    ],
    settings=_settings,
    build=_test,
)
