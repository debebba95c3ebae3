"""Groups of clusters that are alike, within which the assignment is drawn."""

import numpy as np
import pyarrow as pa

from interference_pipeline.design.feasibility import count_strata
from interference_pipeline.design.strata import balanced_kmeans, cluster_covariates
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import Stage, StageContext
from interference_pipeline.lifecycle.stages import balanced_clusters, baseline_activity
from interference_pipeline.lifecycle.stages._activity import stored_outcomes
from interference_pipeline.lifecycle.stages._settings import (
    StratifiedShares,
    Winsorizing,
    winsorizing_of,
)
from interference_pipeline.lifecycle.upstream import (
    SharedStage,
    assignments_to_respect,
    available_clusters,
)
from interference_pipeline.record import Record, omitted_if


class Settings(Record):
    strata: int | None
    """The number of strata; None with `apart_from`, where it depends on the free clusters."""
    seed: int
    metrics: list[Winsorizing]
    design: StratifiedShares | None = omitted_if(None)


class Facts(Record):
    strata: int
    fewest_clusters: int
    most_clusters: int


def _settings(run: RunContext) -> Settings:
    metrics = winsorizing_of(run.spec)
    if run.spec.design.apart_from:
        design = StratifiedShares.of(run.spec)
        return Settings(strata=None, seed=run.seed, metrics=metrics, design=design)
    clusters = balanced_clusters.STAGE.current(run.store).facts.clusters
    strata = count_strata(clusters, run.spec.design)
    return Settings(strata=strata, seed=run.seed, metrics=metrics)


def _build(context: StageContext[Settings]) -> Facts:
    settings, clusters = context.settings, context.input(balanced_clusters.STAGE)
    baselines = stored_outcomes(context.input(baseline_activity.STAGE), settings.metrics)
    covariates = cluster_covariates(
        balanced_clusters.cohesion_of(clusters),
        tables.column(clusters.version, "cluster_id"),
        [baseline.winsorized(baseline.during).pooled() for baseline in baselines.values()],
    )
    strata, free = settings.strata or 0, None
    if settings.design:
        available = available_clusters(context.upstream, None)
        strata, free = available.count_strata(settings.design.as_design()), available.free
    stratum = balanced_kmeans(covariates, strata, settings.seed, free)
    cluster_ids = np.arange(len(stratum), dtype=np.int32)
    context.draft.write("strata", pa.table({"cluster_id": cluster_ids, "stratum": stratum}))
    counts = np.bincount(stratum)
    return Facts(
        strata=len(counts), fewest_clusters=int(counts.min()), most_clusters=int(counts.max())
    )


STAGE: Stage[Settings, Facts] = SharedStage(
    name="strata",
    description=(
        "A row per cluster: its stratum, by balanced k-means on edge counts and baseline means."
    ),
    progress_label="Stratifying",
    group="design",
    revision=1,
    reads=[balanced_clusters.STAGE, baseline_activity.STAGE],
    is_copied=lambda spec: bool(spec.design.follows),
    reads_upstream=assignments_to_respect,
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
)
