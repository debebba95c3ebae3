"""Testing an experiment that was run elsewhere, with checks on what that must assume."""

from dataclasses import replace

import numpy as np

from interference_pipeline.checks.draws import draw_checks, rates_differ_by_cluster
from interference_pipeline.choices import LaunchTo
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.errors import InputError, count, some
from interference_pipeline.graph.market import Network, others
from interference_pipeline.inference.analysis import Trial
from interference_pipeline.inference.conclusion import concluded
from interference_pipeline.inference.outcomes import Observed
from interference_pipeline.inference.result import Result
from interference_pipeline.inputs.interpret.experiment_table import ExperimentTable
from interference_pipeline.spec import Analysis

DRAWN_WHOLE = "Each cluster has one variant, so clusters count as drawn whole."
DRAWN_WITHIN = (
    "Each cluster counts as treated at a rate of its own, so only the draw within clusters is "
    "taken as evidence."
)
MOST_STRAYS = 0.02
MOST_UNLISTED = 0.05


def analyze_finished(
    finished: ExperimentTable,
    graph: Network | None,
    metric: Observed,
    settings: Analysis,
    launch_to: LaunchTo | None,
    seed: int,
    with_launch: bool = True,
) -> tuple[Result, list[str]]:
    """The result, and notes on how the table was taken."""
    served, by_cluster = finished.served, _was_drawn_by_cluster(finished)
    whole = by_cluster and not served.by_variant.all(axis=1).any()
    if whole:
        served, by_cluster = served.by_whole_clusters(), False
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
    shape = result.shape
    if shape and finished.is_partly_unknown:
        shape = shape.model_copy(update={"doubts": [*shape.doubts, "not_in_graph"]})
    result = result.model_copy(update={"checks": checks, "warnings": warnings, "shape": shape})
    notes = [*finished.notes, DRAWN_WITHIN] if by_cluster else finished.notes
    if whole:
        result, notes = _as_given(result), [*notes, DRAWN_WHOLE]
    return concluded(result, checks), notes


def _as_given(result: Result) -> Result:
    """A table that was given as an ordinary test has its plain difference under that name too."""
    if not (effects := result.effects):
        return result
    effects = effects.model_copy(update={"unit": effects.cluster})
    return result.model_copy(update={"effects": effects, "unit_effect": result.cluster_effect})


def _was_drawn_by_cluster(finished: ExperimentTable) -> bool:
    """A unit arm alone is taken at its word, unless its clusters' rates belie that."""
    if not finished.has_clusters or (finished.served.arm == CLUSTER_ARM).any():
        return False
    if np.bincount(finished.served.participants.cluster).max() == 1:
        return False
    if finished.has_arms:
        return rates_differ_by_cluster(finished.served) and not _strays(finished.served)
    if strays := _strays(finished.served):
        raise InputError(
            f"{finished.name}: its clusters seem to have been drawn whole, but for "
            f"{count(len(strays), 'unit')} ({some(finished.ids.take(strays))}) in the other "
            "variant. Give each unit the variant that was drawn for its cluster."
        )
    return True


def _strays(served: Assignment) -> list[int]:
    """The few units that spoil clusters drawn whole. Alone, they would be all of the evidence."""
    sizes = served.by_variant
    usual = sizes.argmax(axis=1)
    strays = np.flatnonzero(served.taking_part & (served.variant != usual[served.cluster]))
    # In a test that treats very few units one by one, every cluster is mostly control.
    both = np.ptp(usual[sizes.any(axis=1)]) > 0
    return strays.tolist() if both and len(strays) <= MOST_STRAYS * sizes.sum() else []


def _on_part_of_the_graph(trial: Trial, result: Result) -> list[str]:
    if not (
        trial.graph and trial.listed is not None and result.effects and result.effects.table_launch
    ):
        return []
    unlisted = trial.graph.neighbour_mean(~trial.listed, trial.listed).mean()
    warning = (
        f"On average {unlisted:.0%} of a unit's {others(trial.sides)} are not in the table, so two "
        "launches are shown. Say who could ever be treated, with --launch-to graph or table "
        "(`launch_to=` in Python)."
    )
    return [warning] if unlisted > MOST_UNLISTED else []
