"""Analyzing an experiment that was run elsewhere, with checks on how it was drawn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from interference_pipeline.arrays import Floats
from interference_pipeline.checks.draws import draw_checks, rates_differ_by_cluster
from interference_pipeline.checks.triggers import trigger_checks, why_unusable
from interference_pipeline.choices import LaunchTo
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM, TREATMENT
from interference_pipeline.errors import InputError, n_of, preview
from interference_pipeline.inference.analysis import Caveats, analyze_metric
from interference_pipeline.inference.decision import Goal, with_decision
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.inference.result import Doubt, Result
from interference_pipeline.inference.variants import with_all_variants, worst_checks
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


def table_experiments(
    table: ExperimentTable,
    network: Network | None,
    analysis: Analysis,
    launch_to: LaunchTo | None,
    seed: int,
) -> list[ExperimentData]:
    """Each variant's comparison with the control, with its draw worked out from the rows."""
    draw = replace(table.assignment, stratum_names=table.stratum_names, unmeasured=table.unmeasured)
    if any(_was_drawn_by_cluster(table, pair) for pair in table.assignment.pairs):
        if (np.count_nonzero(draw.sizes_by_variant, axis=1) > 1).any():
            draw = replace(draw, inferred_draw="within_clusters")
        else:
            draw = draw.by_whole_clusters()
    if table.triggered is not None and (problem := why_unusable(draw, table.triggered)):
        raise InputError(
            f"{table.name}: the column of who triggered cannot be used. {problem} Mark those too, "
            "or leave out `triggered`."
        )
    shared = {
        "seed": seed,
        "table_units": None if table.listed.all() else table.listed,
        "launch_to": launch_to,
        "triggered": table.triggered,
        "attributes": table.attributes,
    }
    codes = range(TREATMENT, len(draw.variants))
    return [ExperimentData.of_variant(draw, code, analysis, network, **shared) for code in codes]


def analyze_table(
    table: ExperimentTable,
    experiments: Sequence[ExperimentData],
    outcomes: Outcomes,
    metric: str,
    goal: Goal,
) -> tuple[Result, list[str]]:
    """The result, with a decision and checks of the draw; and notes on how the table was read."""
    doubts: list[Doubt] = ["not_in_graph"] if table.many_not_in_graph else []
    results, own_checks = {}, {}
    for experiment in experiments:
        result = analyze_metric(experiment, outcomes, metric, Caveats(table.warnings, doubts), goal)
        checks = draw_checks(experiment, _baseline(experiment, outcomes))
        own_checks[experiment.variant] = checks + trigger_checks(experiment, result)
        results[experiment.variant] = result
    checks, has_graph = worst_checks(own_checks), experiments[0].network is not None

    def decided(result: Result) -> dict[str, Result]:
        result = with_conclusion(result.model_copy(update={"checks": checks}))
        return {metric: with_decision({metric: result}, checks, has_graph=has_graph)}

    draw = experiments[0].assignment.inferred_draw
    notes = [*table.notes, DRAW_NOTES[draw]] if draw else table.notes
    return with_all_variants({name: decided(r) for name, r in results.items()})[metric], notes


def _baseline(experiment: ExperimentData, outcomes: Outcomes) -> Floats | None:
    """The compared units' baseline as one number each, and 0 for the other units."""
    if outcomes.before is None:
        return None
    takes_part = experiment.comparison.taking_part
    baseline = np.zeros(len(takes_part))
    baseline[takes_part] = outcomes.before[takes_part].pooled()
    return baseline


def _was_drawn_by_cluster(table: ExperimentTable, pair: Assignment) -> bool:
    """Whether a unit's chance of treatment depended on its cluster, though no arm says so.

    A stated unit arm is believed, unless its clusters' rates of treatment differ.
    """
    if not table.has_clusters or (pair.arm == CLUSTER_ARM).any():
        return False
    if np.bincount(pair.participants.cluster).max() == 1:
        return False
    if table.has_arms:
        return rates_differ_by_cluster(pair) and not _strays(pair)
    if strays := _strays(pair):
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
