"""The number of clusters, for an experiment that leaves it open."""

from typing import Literal

from interference_pipeline.choices import ClusteringMethod
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.stage import Stage, StageContext
from interference_pipeline.lifecycle.stages import baseline_activity, graph_snapshot
from interference_pipeline.lifecycle.stages._planning import (
    PlanningSettings,
    baselines_of,
    planner_of,
)
from interference_pipeline.lifecycle.stages._settings import StratifiedShares
from interference_pipeline.record import Record
from interference_pipeline.simulation.planning import Power, recommend


class PlannedDesign(StratifiedShares):
    clusters: int | Literal["auto"]
    method: ClusteringMethod | None
    leniency: float


class Settings(PlanningSettings):
    design: PlannedDesign


class Facts(Record):
    recommended: int
    candidates: list[Power]
    assumptions: list[str]


def _build(context: StageContext[Settings]) -> Facts:
    baselines = baselines_of(context.inputs, context.settings)
    planner = planner_of(context.inputs, context.settings, context.engine, baselines)
    candidates = planner.compare()
    context.draft.write("cluster_plan", tables.records_table(candidates))
    return Facts(
        recommended=recommend(candidates, planner.design, planner.analysis).clusters,
        candidates=candidates,
        assumptions=planner.assumptions,
    )


STAGE: Stage[Settings, Facts] = Stage(
    name="cluster_plan",
    description=(
        "A row per number of clusters: the launch effect and the spillover that it can detect. "
        "Needed only with `clusters: auto`."
    ),
    progress_label="Planning",
    group="design",
    revision=2,
    reads=[graph_snapshot.STAGE, baseline_activity.STAGE],
    is_needed=lambda spec: (
        spec.design.clusters == "auto"
        and not (spec.design.clusters_file or spec.design.upstream_experiments)
    ),
    settings_model=Settings,
    facts_model=Facts,
    settings=lambda run: Settings.of(run, PlannedDesign.of(run.spec)),
    build=_build,
    columns={name: field.description for name, field in Power.model_fields.items()},
)
