"""Analyzing one metric: from an experiment to its rows of estimates, and then to a `Result`."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from interference_pipeline.design.cells import ARMS, CELLS
from interference_pipeline.inference.arm_comparison import cluster_arm_warnings
from interference_pipeline.inference.decision import Goal
from interference_pipeline.inference.estimands import estimate_rows
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.global_effect.findings import doubt_warnings
from interference_pipeline.inference.metric_fit import FEW_TRIGGERS, MetricFit
from interference_pipeline.inference.newcomers import fit_newcomers
from interference_pipeline.inference.outcomes import Outcomes, Untestable
from interference_pipeline.inference.phases import ramp_of
from interference_pipeline.inference.result import (
    CellMean,
    Check,
    Doubt,
    Effects,
    EstimateRow,
    Result,
    SpilloverTest,
    Triggering,
    main_rows,
)
from interference_pipeline.inference.segments import fit_segments
from interference_pipeline.inference.spillover import Spillover
from interference_pipeline.inference.verdicts import (
    tolerated_bias,
    verdict_of,
    with_conclusion,
    with_findings_on_parts,
)
from interference_pipeline.inference.weeks import fit_weeks

MAX_SHARE_OUTSIDE_TABLE = 0.05
NO_DENOMINATOR = (
    "There is no launch effect: by the fit, the ratio's denominator would not stay above 0. Test "
    "its numerator and its denominator as metrics of their own."
)

TRIGGER_UNUSED = (
    "The launch effect does not use who triggered, since too few units triggered, or the draw "
    "varied too little around them."
)
TRIGGER_WITHOUT_GRAPH = (
    "Who triggered is used only for the launch effect, which needs the graph. Give the graph."
)
FEW_TRIGGERED = (
    f"Fewer than {FEW_TRIGGERS} units triggered in one of the variants, so the launch effect's "
    "interval can be too narrow. Run a larger or a longer test."
)


class Caveats(NamedTuple):
    """The warnings, doubts and checks that come from outside a metric's own data."""

    warnings: Sequence[str] = ()
    doubts: Sequence[Doubt] = ()
    checks: Sequence[Check] = ()


NO_CAVEATS, HIGHER_IS_BETTER = Caveats(), Goal()


def analyze_metric(
    experiment: ExperimentData,
    outcomes: Outcomes | Untestable,
    metric: str = "outcome",
    caveats: Caveats = NO_CAVEATS,
    goal: Goal = HIGHER_IS_BETTER,
) -> Result:
    """Estimate every effect on one metric, and give its verdict before any correction for others.

    `ip.analyze` and the pipeline both call this. A metric that allows no test gets an untestable
    result, as does one whose `outcomes` are only the reason why it could not be read. The decision
    is left to `with_decision`, since it weighs several metrics.
    """
    analysis, participants = experiment.analysis, experiment.comparison.participants
    fields: dict[str, Any] = {
        "variant": experiment.variant,
        "test": experiment.deciding_test,
        "alpha": analysis.alpha,
        "rule": analysis.rule,
        "method": analysis.method,
        "adjust": analysis.adjust,
        "units": participants.units,
        "clusters": participants.clusters,
        "arms": [ARMS[arm] for arm in participants.arms],
        "market": experiment.kind.sides,
        "directed": experiment.kind.directed,
        "checks": caveats.checks,
        "warnings": caveats.warnings,
        **dict(goal),
    }
    try:
        if isinstance(outcomes, Untestable):
            raise outcomes
        fit = MetricFit(experiment, outcomes)
    except Untestable as reason:
        return Result(**fields, verdict="untestable", status=reason.status, problem=str(reason))
    segments, weeks, newcomers = fit_segments(fit), fit_weeks(fit), None
    if experiment.newcomers and outcomes.newcomers:
        newcomers, fields["newcomers"] = fit_newcomers(experiment.newcomers, outcomes, analysis)
    rows = estimate_rows(fit, metric, segments.parts, weeks.parts, newcomers)
    fields |= {"segments": segments.tests, "trend": weeks.trend}
    fields |= _effect_fields(rows) | _test_fields(fit) | _launch_fields(fit, caveats.doubts)
    fields["warnings"] = [*caveats.warnings, *_warnings(fit)]
    if fields["effects"].launch:
        df = (fit.launch_effects.launch.effect if fit.launch_effects else fit.plain_difference).df
        fields["launch_df"] = df if math.isfinite(df) else None
        fields["launch_to"] = experiment.launch_to or "graph"
    return with_conclusion(with_findings_on_parts(Result(**fields)))


def _effect_fields(rows: list[EstimateRow]) -> dict[str, Any]:
    """The fields of `Result` that repeat rows. Estimands that `Effects` lacks are only rows."""
    effects = Effects(**{name: row.interval for name, row in main_rows(rows).items()})
    return {
        "estimates": rows,
        "effects": effects,
        "unit_effect": effects.unit and effects.unit.estimate,
        "cluster_effect": effects.cluster and effects.cluster.estimate,
        "delta": effects.delta and effects.delta.estimate,
        "std_error": effects.delta and effects.delta.std_error,
    }


def _test_fields(fit: MetricFit) -> dict[str, Any]:
    """The verdict, and the diagnostics of the tests of interference."""
    experiment, prepared, tests, delta = fit.experiment, fit.prepared, fit.tests, fit.delta
    analysis, sizes = experiment.analysis, experiment.comparison.cell_sizes.sum(axis=0).ravel()
    control_mean, difference = prepared.control_mean, fit.plain_difference.value
    fields: dict[str, Any] = {
        "verdict": verdict_of(fit.verdict_p_value, analysis.alpha),
        "verdict_p_value": fit.verdict_p_value,
        "problem": _why_no_test(experiment) if fit.verdict_p_value is None else None,
        "adjust": prepared.adjust,
        "variance_reduction": prepared.variance_reduction,
        "control_mean": control_mean,
        "cell_means": [
            CellMean(arm=arm, variant=variant, units=sizes[cell], mean=prepared.means[cell])
            for cell, (arm, variant) in enumerate(CELLS)
            if sizes[cell]
        ],
        "tolerated_error": tolerated_bias(analysis.tolerance, control_mean, difference),
        "contrast": tests.delta and experiment.contrast and experiment.contrast.between_arms,
        "delta_test": _spillover_test(fit, tests.delta),
        "neighbour_test": _spillover_test(fit, tests.neighbour),
        "combined_test": _spillover_test(fit, tests.combined),
        "agreement_p_value": tests.agreement_p_value,
        "ramp": ramp_of(fit.phases) if fit.phases else None,
    }
    if not (fit.arm_comparison and delta):
        return fields
    return fields | {
        "df": delta.df if math.isfinite(delta.df) else None,
        "p_value": delta.p_value,
        "chebyshev_p_value": delta.chebyshev_p_value,
        "randomization_p_value": fit.arm_comparison.randomization_p_value,
        "fisher_std_error": fit.arm_comparison.fisher_std_error,
        "strata": fit.arm_comparison.strata,
    }


def _launch_fields(fit: MetricFit, more_doubts: Sequence[Doubt]) -> dict[str, Any]:
    """The diagnostics of the launch effect's fit."""
    if not (effects := fit.launch_effects):
        return {}
    return {
        "triggering": _triggering(fit),
        "untreated_mean": effects.launch.untreated.value,
        "shape": dict(effects.shape) | {"doubts": [*effects.shape.doubts, *more_doubts]},
        "market_units": effects.demand and effects.demand.units,
        "market_share": effects.demand and effects.demand.share,
    }


def _triggering(fit: MetricFit) -> Triggering | None:
    if not fit.triggered_model:
        return None
    triggers = fit.triggered_model.triggers
    triggered = triggers.observed[fit.experiment.comparison.taking_part]
    return Triggering(mode=triggers.mode, units=triggered.sum(), rate=triggered.mean())


def _spillover_test(fit: MetricFit, test: Spillover | None) -> SpilloverTest | None:
    if not (test and (interval := fit.intervals.by_rule(test))):
        return None
    return SpilloverTest(
        spillover=interval.estimate,
        std_error=interval.std_error,
        p_value=test.p_value,
        low=interval.low,
        high=interval.high,
        exact=test.exact,
    )


def _why_no_test(experiment: ExperimentData) -> str:
    if experiment.network:
        return "Too few ties join the experiment's clusters to test for spillover between them."
    return "Without the graph, spillover between clusters can be neither tested nor allowed for."


def _warnings(fit: MetricFit) -> Iterator[str]:
    experiment, wording = fit.experiment, fit.experiment.kind.wording
    if effects := fit.launch_effects:
        network, in_table = experiment.network, experiment.table_units
        if effects.table_launch and network and in_table is not None:
            share_outside = network.neighbour_mean(~in_table, in_table).mean()
            if share_outside > MAX_SHARE_OUTSIDE_TABLE:
                yield (
                    f"On average {share_outside:.0%} of a unit's {wording.neighbours} are not in "
                    "the table, so two launches are shown. Say who could ever be treated, with "
                    "--launch-to graph or table (`launch_to=` in Python)."
                )
        yield from doubt_warnings(effects.shape.doubts, wording)
    elif fit.model:
        yield NO_DENOMINATOR
    triggered = experiment.triggered
    if not (
        triggered is None
        or fit.triggered_model
        or triggered[experiment.comparison.taking_part].all()
    ):
        yield TRIGGER_UNUSED if experiment.network else TRIGGER_WITHOUT_GRAPH
    elif fit.has_few_triggers:
        yield FEW_TRIGGERED
    yield from fit.prepared.find_warnings()
    if fit.cluster_effect:
        participants = experiment.comparison.participants
        df = (fit.delta or fit.plain_difference).df
        yield from cluster_arm_warnings(participants, df, experiment.analysis.method)
    yield from fit.tests.warnings
    yield from (phase.problem for phase in fit.phases if phase.problem)
