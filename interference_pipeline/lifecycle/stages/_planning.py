"""What the plan and the balance check share: a planner on the stored graph and baseline."""

from typing import Self, TypeVar

from interference_pipeline.choices import Adjustment, Method, Rule, Test
from interference_pipeline.inference.outcomes import Observed
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stage import Work
from interference_pipeline.lifecycle.stages import baseline_activity, graph_snapshot
from interference_pipeline.lifecycle.stages._activity import observed_metrics
from interference_pipeline.lifecycle.stages._settings import CappedMetric, Shares, capped_metrics
from interference_pipeline.record import Record
from interference_pipeline.simulation.planning import Planner
from interference_pipeline.spec import Analysis


class StratifiedShares(Shares):
    strata: int | None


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

    @classmethod
    def of(cls, run: Run, design: StratifiedShares) -> Self:
        return cls(
            design=design,
            seed=run.seed,
            metrics=capped_metrics(run.spec),
            analysis=PlannedAnalysis.model_validate(run.spec.analysis, from_attributes=True),
        )


Settings = TypeVar("Settings", bound=PlanningSettings)


def baselines_of(work: Work[Settings]) -> dict[str, Observed]:
    return observed_metrics(work.input(baseline_activity.STAGE), work.settings.metrics)


def planner_of(work: Work[Settings], baselines: dict[str, Observed]) -> Planner:
    settings = work.settings
    return Planner(
        tables.graph_of(work.input(graph_snapshot.STAGE).version, work.engine),
        list(baselines.values()),
        settings.design.whole(),
        Analysis.model_validate(settings.analysis.model_dump()),
        settings.seed,
    )
