"""What `plan` and `simulate --on-history` do."""

from interference_pipeline.cli import output, running
from interference_pipeline.errors import InputError
from interference_pipeline.lifecycle.operations.backtest import backtest_experiment
from interference_pipeline.lifecycle.operations.plan import plan_experiment, require_own_clusters
from interference_pipeline.lifecycle.operations.simulate import compare_splits
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import balanced_clusters
from interference_pipeline.record import as_json
from interference_pipeline.report.backtest import summarize_backtest
from interference_pipeline.report.plan import settings_text, summarize_plan
from interference_pipeline.report.splits import summarize_splits
from interference_pipeline.simulation.effects import AddedEffects, Effect
from interference_pipeline.warehouse.home import Home


def show_plan(
    home: Home, name: str, detect: str | None, trigger_rate: float | None, in_json: bool
) -> None:
    """Show the best design, what it detects, and the settings that give it."""
    target = None if detect is None else Effect.parse(detect, "--detect")
    require_own_clusters(RunContext.of(home, name))
    running.run(home, "design_experiment", name, only=["graph_snapshot", "baseline_activity"])
    with running.open_engines(home, quiet=True) as engines:
        report = plan_experiment(home, name, engines, target=target, trigger_rate=trigger_rate)
    page = home.plan_page(name)
    pointer = f"The plan's page, with every design that was tried, is {output.short_path(page)}"
    blocks = settings_text(report.plan), pointer
    output.show(in_json, report.as_json() | {"page": str(page)}, summarize_plan(report), *blocks)


def show_backtest(
    home: Home,
    name: str,
    effects: AddedEffects,
    *,
    draws: int,
    seed: int,
    trigger_rate: float | None,
    in_json: bool,
) -> None:
    """Show how the analysis fares on the days before the start."""
    home.require(name)
    with running.open_engines(home, quiet=True) as engines:
        run = RunContext.of(home, name)
        report = backtest_experiment(
            run, engines, effects, draws=draws, seed=seed, trigger_rate=trigger_rate
        )
    output.show(in_json, report.as_json(), summarize_backtest(report))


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
