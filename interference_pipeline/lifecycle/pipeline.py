"""The stages in order, and what it takes to bring one asset up to date."""

from interference_pipeline.clustering.bounds import size_bounds
from interference_pipeline.design.feasibility import count_strata
from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import InterferenceError, LaunchError
from interference_pipeline.lifecycle.analyzing import INTERFERENCE_TEST, require_launched
from interference_pipeline.lifecycle.designing import (
    ARM_ASSIGNMENTS,
    BALANCED_CLUSTERS,
    CLUSTER_PLAN,
    PRE_PERIOD_BALANCE,
    STRATA,
    is_planned,
)
from interference_pipeline.lifecycle.reporting import PAGE, REPORT
from interference_pipeline.lifecycle.settings import resolved_design
from interference_pipeline.lifecycle.snapshots import (
    BASELINE_ACTIVITY,
    EXPOSURES,
    GRAPH_SNAPSHOT,
    OUTCOMES,
)
from interference_pipeline.lifecycle.stage import Materialized, Run, Stage
from interference_pipeline.warehouse import durable

DESIGN = (
    GRAPH_SNAPSHOT,
    BASELINE_ACTIVITY,
    CLUSTER_PLAN,
    BALANCED_CLUSTERS,
    STRATA,
    ARM_ASSIGNMENTS,
    PRE_PERIOD_BALANCE,
)
ANALYSIS = (OUTCOMES, EXPOSURES, INTERFERENCE_TEST)
STAGES = {stage.name: stage for stage in (*DESIGN, *ANALYSIS, REPORT)}


def materialize(run: Run, asset: str, engines: Engines) -> list[Materialized]:
    """The asset, then what goes with it: the plan, the exposure log, or the page of the design."""
    stage, companions = STAGES[asset], []
    if stage in ANALYSIS:
        require_launched(run)
    if not run.launch:
        _require_possible(run, stage)
        if stage is BALANCED_CLUSTERS and is_planned(run.spec.design):
            _require_fresh(run, CLUSTER_PLAN)
            companions.append(run.materialize(CLUSTER_PLAN, engines))
    if run.launch is None or stage in ANALYSIS:
        _require_fresh(run, stage)
    made = run.materialize(stage, engines)
    if stage is OUTCOMES and run.spec.exposures:
        companions.append(run.materialize(EXPOSURES, engines))
    if stage is PRE_PERIOD_BALANCE:
        companions += materialize(run, REPORT.name, engines)
    if stage is REPORT:
        durable.write_text(run.home.report(run.name), made.version.read_file(PAGE).decode())
    return [made, *companions]


def design_stages(run: Run) -> list[Stage]:
    return [stage for stage in DESIGN if stage is not CLUSTER_PLAN or is_planned(run.spec.design)]


def outdated(run: Run, stage: Stage) -> str | None:
    """Why the stored version no longer follows from the experiment file and its inputs, if so."""
    if run.launch and stage in DESIGN:
        return None
    if not (entry := run.store.latest(stage.name)):
        return f"{stage.name} has not been made"
    inputs = {name: run.store.current_id(name) for name in stage.inputs(run)}
    if run.store.open(stage.name, entry.version).manifest.inputs != inputs:
        return f"{stage.name} was made from earlier inputs"
    try:
        same = stage.settings(run) == entry.settings
    except InterferenceError:
        same = False
    return None if same else f"{stage.name} is older than the experiment file"


def sources_changed(run: Run, stage: Stage) -> bool:
    try:
        entry = run.store.latest(stage.name)
        return entry is not None and entry.sources != run.source_state(stage)
    except InterferenceError:
        return True


def _require_fresh(run: Run, stage: Stage) -> None:
    """Dagster lets one asset run alone, which must not mix tables of different designs."""
    for name in stage.inputs(run):
        _require_fresh(run, STAGES[name])
        if reason := outdated(run, STAGES[name]):
            job = "analyze" if run.launch else "design"
            raise LaunchError(
                f"{run.name}: {reason}. Materialize it first, or run `interference {job} "
                f"{run.name}`."
            )


def _require_possible(run: Run, stage: Stage) -> None:
    """Refuse an impossible design before the slow work rather than after it."""
    design = resolved_design(run.spec)
    if stage is BALANCED_CLUSTERS and design.clusters != "auto":
        size_bounds(run.need("graph_snapshot").facts["units"], design.clusters, design.leniency)
        count_strata(design.clusters, design)
