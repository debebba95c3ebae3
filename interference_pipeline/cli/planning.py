"""The two comparisons that `plan` makes."""

from interference_pipeline.cli import output, running
from interference_pipeline.errors import InputError
from interference_pipeline.lifecycle.operations.simulate import compare_splits
from interference_pipeline.lifecycle.run import RunContext, locked_run
from interference_pipeline.lifecycle.runner import materialize
from interference_pipeline.lifecycle.stages import balanced_clusters, cluster_plan
from interference_pipeline.record import as_json
from interference_pipeline.report.plan import summarize_plan, summarize_splits
from interference_pipeline.warehouse.home import Home


def compare_clusters(home: Home, name: str, in_json: bool) -> None:
    """Show what each number of clusters could detect."""
    if upstream := RunContext.of(home, name).spec.design.upstream_experiments:
        raise InputError(
            f"{name} takes its clusters from {upstream[0]}, so there is no number to choose. "
            f"`interference design {name}` shows what it can detect."
        )
    running.run(home, "design_experiment", name, only=["graph_snapshot", "baseline_activity"])
    with running.open_engines(home) as engines, locked_run(home, name) as run:
        plan = materialize(run, cluster_plan.STAGE, engines)
    facts = cluster_plan.STAGE.stored(plan.version).facts
    summary = summarize_plan(name, run.spec, facts.candidates, facts.recommended, facts.assumptions)
    output.show(in_json, as_json(facts), summary)


def compare_arms(home: Home, name: str, in_json: bool) -> None:
    """Show the launch effect's precision for each share of the clusters in the unit arm."""
    if parent := RunContext.of(home, name).spec.design.follows:
        raise InputError(
            f"{name} follows {parent}, and so keeps its `unit_arm`. Compare the splits for an "
            "experiment that has `apart_from` instead."
        )
    if not home.store(name).is_launched:
        running.run(home, "design_experiment", name, quiet=True)
    run = RunContext.of(home, name)
    with running.open_engines(home) as engines:
        splits, assumptions = compare_splits(run, engines[run.spec.engine])
    clusters = balanced_clusters.STAGE.current(run.store).facts.clusters
    value = {"clusters": clusters, "splits": list(map(as_json, splits)), "assumptions": assumptions}
    summary = summarize_splits(name, run.spec.design, splits, clusters, assumptions)
    output.show(in_json, value, summary)
