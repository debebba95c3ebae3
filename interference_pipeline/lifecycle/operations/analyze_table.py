"""Analyzing an experiment that was run elsewhere, with checks on how it was drawn."""

from dataclasses import replace

import numpy as np

from interference_pipeline.checks.draws import draw_checks, rates_differ_by_cluster
from interference_pipeline.checks.triggers import trigger_checks, why_unusable
from interference_pipeline.choices import LaunchTo
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inference.analysis import Caveats, analyze_metric
from interference_pipeline.inference.decision import Goal, with_decision
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.result import Doubt, Result
from interference_pipeline.inference.verdicts import with_conclusion
from interference_pipeline.inputs.interpret.experiment_table import ExperimentTable
from interference_pipeline.networks.base import Network
from interference_pipeline.spec import Analysis

DRAW_NOTES = {
    "whole_clusters": "Each cluster has one variant, so clusters count as drawn whole.",
    "within_clusters": (
        "Each cluster counts as treated at a rate of its own, so only the draw within clusters is "
        "taken as evidence."
    ),
}
MAX_STRAYS = 0.02
"""The largest share of units that can count as strays; see `_strays`."""


def table_experiment(
    table: ExperimentTable,
    network: Network | None,
    analysis: Analysis,
    launch_to: LaunchTo | None,
    seed: int,
) -> ExperimentData:
    """The experiment that a table describes, with how it was drawn worked out from its rows."""
    assignment = replace(
        table.assignment, stratum_names=table.stratum_names, unmeasured=table.unmeasured
    )
    if _was_drawn_by_cluster(table):
        if assignment.sizes_by_variant.all(axis=1).any():
            assignment = replace(assignment, inferred_draw="within_clusters")
        else:
            assignment = assignment.by_whole_clusters()
    if table.triggered is not None and (problem := why_unusable(assignment, table.triggered)):
        raise InputError(
            f"{table.name}: the column of who triggered cannot be used. {problem} Mark those too, "
            "or leave out `triggered`."
        )
    table_units = None if table.listed.all() else table.listed
    # Made first without the contrast, to refuse a draw that has no computable contrast.
    experiment = ExperimentData(
        assignment, analysis, network, None, seed, table_units, launch_to, table.triggered
    )
    if not network:
        return experiment
    return replace(experiment, contrast=expected_contrast(network, assignment))


def analyze_table(
    table: ExperimentTable, experiment: ExperimentData, outcomes: Outcomes, metric: str, goal: Goal
) -> tuple[Result, list[str]]:
    """The result, with a decision and checks of the draw; and notes on how the table was read."""
    baseline, takes_part = None, experiment.comparison.taking_part
    if outcomes.before is not None:
        baseline = np.zeros(len(takes_part))
        baseline[takes_part] = outcomes.before[takes_part].pooled()
    doubts: list[Doubt] = ["not_in_graph"] if table.many_not_in_graph else []
    caveats = Caveats(table.warnings, doubts, draw_checks(experiment, baseline))
    draw = experiment.assignment.inferred_draw
    notes = [*table.notes, DRAW_NOTES[draw]] if draw else table.notes
    result = analyze_metric(experiment, outcomes, metric, caveats, goal)
    if checks := trigger_checks(experiment, result):
        result = with_conclusion(result.model_copy(update={"checks": [*result.checks, *checks]}))
    has_graph = experiment.network is not None
    return with_decision({metric: result}, result.checks, has_graph=has_graph), notes


def _was_drawn_by_cluster(table: ExperimentTable) -> bool:
    """Whether a unit's chance of treatment depended on its cluster, though no arm says so.

    A stated unit arm is believed, unless its clusters' rates of treatment differ.
    """
    if not table.has_clusters or (table.assignment.arm == CLUSTER_ARM).any():
        return False
    if np.bincount(table.assignment.participants.cluster).max() == 1:
        return False
    if table.has_arms:
        return rates_differ_by_cluster(table.assignment) and not _strays(table.assignment)
    if strays := _strays(table.assignment):
        raise InputError(
            f"{table.name}: its clusters seem to have been drawn whole, but for "
            f"{n_of(len(strays), 'unit')} ({preview(table.ids.take(strays))}) in the other "
            "variant. Give each unit the variant that was drawn for its cluster."
        )
    return True


def _strays(assignment: Assignment) -> list[int]:
    """The few units whose variant differs from their cluster's, in clusters otherwise drawn whole.

    If taken for a draw within clusters, these units alone would be all of the evidence.
    """
    sizes = assignment.sizes_by_variant
    majority = sizes.argmax(axis=1)
    in_minority = assignment.variant != majority[assignment.cluster]
    strays = np.flatnonzero(assignment.taking_part & in_minority)
    # In a test that treats very few units one by one, every cluster is mostly control.
    has_both = np.ptp(majority[sizes.any(axis=1)]) > 0
    return strays.tolist() if has_both and len(strays) <= MAX_STRAYS * sizes.sum() else []
