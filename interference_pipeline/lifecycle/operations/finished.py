"""Testing an experiment that was run elsewhere, with checks on what that must assume."""

from dataclasses import replace

import numpy as np

from interference_pipeline.checks.draws import draw_checks, rates_differ_by_cluster
from interference_pipeline.choices import LaunchTo
from interference_pipeline.design.cells import CLUSTER_ARM
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.graph.adjacency import Graph
from interference_pipeline.inference.analysis import Trial
from interference_pipeline.inference.conclusion import concluded
from interference_pipeline.inference.outcomes import Observed
from interference_pipeline.inference.result import Result
from interference_pipeline.inputs.tables.finished import Finished
from interference_pipeline.spec import Analysis

BY_CLUSTER = (
    "Clusters count as drawn whole or, if any has both variants, each at a rate of its own."
)
MOST_UNLISTED = 0.05


def analyze_finished(
    finished: Finished,
    graph: Graph | None,
    metric: Observed,
    settings: Analysis,
    launch_to: LaunchTo | None,
    seed: int,
    with_launch: bool = True,
) -> tuple[Result, list[str]]:
    """The result, and notes on how the table was taken."""
    served, by_cluster = finished.served, _was_drawn_by_cluster(finished)
    trial = Trial(
        served.without(finished.unmeasured),
        settings,
        graph,
        seed=seed,
        stratum_names=finished.stratum_names,
        served=served,
        by_cluster=by_cluster,
        listed=None if finished.listed.all() else finished.listed,
        launch_to=launch_to,
        with_launch=with_launch,
    )
    if graph:
        trial = replace(trial, contrast=expected_contrast(graph, served))
    result = trial.test(metric)
    baseline = None
    if metric.before is not None:
        baseline = np.zeros(len(served.cluster))
        baseline[trial.drawn.taking_part] = metric.before[trial.drawn.taking_part].pooled()
    checks = draw_checks(trial, baseline)
    warnings = [*finished.warnings, *_on_part_of_the_graph(trial, result), *result.warnings]
    result = concluded(result.model_copy(update={"checks": checks, "warnings": warnings}), checks)
    return result, [*finished.notes, BY_CLUSTER] if by_cluster else finished.notes


def _was_drawn_by_cluster(finished: Finished) -> bool:
    """A unit arm alone is taken at its word, unless its clusters' rates belie that."""
    if not finished.has_clusters or (finished.served.arm == CLUSTER_ARM).any():
        return False
    if np.bincount(finished.served.participants.cluster).max() == 1:
        return False
    return not finished.has_arms or rates_differ_by_cluster(finished.served)


def _on_part_of_the_graph(trial: Trial, result: Result) -> list[str]:
    if not (
        trial.graph and trial.listed is not None and result.effects and result.effects.table_launch
    ):
        return []
    unlisted = trial.graph.neighbour_mean(~trial.listed, trial.listed).mean()
    warning = (
        f"On average {unlisted:.0%} of a unit's neighbours are not in the table, so two launches "
        "are shown. Say who could ever be treated, with --launch-to graph or table (`launch_to=` "
        "in Python)."
    )
    return [warning] if unlisted > MOST_UNLISTED else []
