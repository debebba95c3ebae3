"""What the plan and the balance check share: a planner on the stored graph and baseline."""

from collections.abc import Mapping
from typing import Self

from interference_pipeline.choices import Adjustment, ClusteringMethod, Method, Rule, Test
from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.design.feasibility import fewest_clusters
from interference_pipeline.engines.base import Engine
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import baseline_activity, graph_snapshot
from interference_pipeline.lifecycle.stages._activity import stored_outcomes
from interference_pipeline.lifecycle.stages._settings import (
    DesignPart,
    StratifiedShares,
    Winsorizing,
    winsorizing_of,
)
from interference_pipeline.networks.kinds import kind_of_stats
from interference_pipeline.networks.stats import Drift
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.simulation.planning import Planner
from interference_pipeline.spec import Analysis
from interference_pipeline.warehouse.versions import Version


class HeldOutClustering(DesignPart):
    """How to cluster the earlier graph, where days of a log are held out to measure drift."""

    method: ClusteringMethod | None
    leniency: float


class PlannedAnalysis(Record):
    """The settings under `analysis` that bear on power."""

    method: Method
    adjust: Adjustment
    alpha: float
    test: Test
    rule: Rule


class PlanningSettings(Record):
    """All the settings that the planner's figures depend on."""

    design: StratifiedShares
    seed: int
    metrics: list[Winsorizing]
    analysis: PlannedAnalysis
    held_out: HeldOutClustering | None = omitted_if(None)

    @classmethod
    def of(cls, run: RunContext, design: StratifiedShares) -> Self:
        return cls(
            design=design,
            seed=run.seed,
            metrics=winsorizing_of(run.spec),
            analysis=PlannedAnalysis.model_validate(run.spec.analysis, from_attributes=True),
            held_out=HeldOutClustering.of(run.spec) if run.spec.graph.date else None,
        )


def baselines_of(inputs: Mapping[str, Version], settings: PlanningSettings) -> dict[str, Outcomes]:
    """Each metric's baseline, from a stage's input versions by asset."""
    return stored_outcomes(baseline_activity.STAGE.among(inputs), settings.metrics)


def planner_of(
    inputs: Mapping[str, Version],
    settings: PlanningSettings,
    engine: Engine,
    baselines: dict[str, Outcomes],
    drift: Drift | None = None,
    assignment_version: Version | None = None,
) -> Planner:
    """A planner on the stored graph and the `baselines`.

    If `assignment_version` was drawn beside other experiments, the planner keeps to its clusters.
    """
    snapshot, design = graph_snapshot.STAGE.among(inputs), settings.design.as_design()
    own_clusters = None
    if assignment_version and assignment_version.manifest.borrowed:
        assignment = tables.assignment_of(assignment_version)
        # Other experiments' clusters cannot be drawn, and their baseline may hold others' effects.
        own_clusters = assignment.arm != OUTSIDE
        design = design.model_copy(update={"sample": 1.0})
        strata = min(len(assignment.stratum_weights), own_clusters.sum() // fewest_clusters(design))
        design = design.model_copy(update={"strata": max(1, int(strata))})
    if clustering := settings.held_out:
        # The user's own clusters have no method. Then use reLDG, which every engine has, if the
        # network allows it.
        default = "best" if "reldg" in kind_of_stats(snapshot.facts).unsupported else "reldg"
        method = clustering.method or default
        design = design.model_copy(update=dict(clustering) | {"method": method})
    return Planner(
        tables.network_of(snapshot.version, engine),
        list(baselines.values()),
        design,
        Analysis.model_validate(settings.analysis.model_dump()),
        settings.seed,
        graph_snapshot.held_out_of(snapshot, engine),
        drift,
        own_clusters,
    )
