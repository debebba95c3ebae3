"""Where an experiment stands: its stage, what is stale, and its latest result."""

from interference_pipeline.errors import InterferenceError
from interference_pipeline.inference.look import Look
from interference_pipeline.lifecycle.freshness import by_earlier_method, outdated, sources_changed
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stages import ANALYSIS, DESIGN, interference_test
from interference_pipeline.report.summary import summarize
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import Json, NewerFormat


def status_of(home: Home, name: str) -> Json:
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
            look = interference_test.STAGE.stored(test).facts
            found |= {"stage": look.status, "result": brief(look)}
        found["stale"] = _staleness(Run.of(home, name))
    except NewerFormat:
        raise
    except InterferenceError as error:
        found["problem"] = str(error)
    return found


def _staleness(run: Run) -> list[str]:
    stages = ANALYSIS if run.launch else DESIGN
    made = [stage for stage in stages if stage.is_needed(run.spec) and run.store.latest(stage.name)]
    return [
        *(reason for stage in made if (reason := outdated(run, stage))),
        *(f"{s.name} was made by an earlier method" for s in made if by_earlier_method(run, s)),
        *(f"the source of {s.name} has changed" for s in made if sources_changed(run, s)),
    ]


def brief(look: Look) -> Json:
    metric, result = look.primary
    figures = result.model_dump(include={"verdict", "conclusion", "delta", "std_error", "p_value"})
    headline = summarize(result, metric, look).headline
    return {
        "status": look.status,
        "through": str(look.through),
        "metric": metric,
        "headline": headline,
    } | figures
