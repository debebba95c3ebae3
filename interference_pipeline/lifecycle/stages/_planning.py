"""What the plan and the balance check share: a planner on the stored graph and baseline."""

from typing import Self, TypeVar

from interference_pipeline.choices import Adjustment, ClusteringMethod, Method, Rule, Test
from interference_pipeline.inference.outcomes import Observed
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stage import Work
from interference_pipeline.lifecycle.stages import baseline_activity, graph_snapshot
from interference_pipeline.lifecycle.stages._activity import observed_metrics
from interference_pipeline.lifecycle.stages._settings import (
    CappedMetric,
    DesignPart,
    Shares,
    capped_metrics,
)
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.simulation.planning import Planner
from interference_pipeline.spec import Analysis


class StratifiedShares(Shares):
    strata: int | None


class HeldOutClustering(DesignPart):
    """For a graph from a log, of which an earlier one is clustered too."""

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
    design: StratifiedShares
    seed: int
    metrics: list[CappedMetric]
    analysis: PlannedAnalysis
    held_out: HeldOutClustering | None = omitted_if(None)

    @classmethod
    def of(cls, run: Run, design: StratifiedShares) -> Self:
        return cls(
            design=design,
            seed=run.seed,
            metrics=capped_metrics(run.spec),
            analysis=PlannedAnalysis.model_validate(run.spec.analysis, from_attributes=True),
            held_out=HeldOutClustering.of(run.spec) if run.spec.graph.date else None,
        )


Settings = TypeVar("Settings", bound=PlanningSettings)


def baselines_of(work: Work[Settings]) -> dict[str, Observed]:
    return observed_metrics(work.input(baseline_activity.STAGE), work.settings.metrics)


def planner_of(work: Work[Settings], baselines: dict[str, Observed]) -> Planner:
    settings, snapshot = work.settings, work.input(graph_snapshot.STAGE)
    design = settings.design.whole()
    if clustering := settings.held_out:
        # Beside the user's own clusters, the method that every engine has.
        design = design.model_copy(
            update=dict(clustering) | {"method": clustering.method or "reldg"}
        )
    return Planner(
        tables.graph_of(snapshot.version, work.engine),
        list(baselines.values()),
        design,
        Analysis.model_validate(settings.analysis.model_dump()),
        settings.seed,
        graph_snapshot.held_out_of(snapshot, work.engine),
    )
