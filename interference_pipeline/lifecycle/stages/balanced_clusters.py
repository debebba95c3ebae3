"""Each unit's cluster: found in the graph, or read from the user's file."""

from typing import Literal

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Ints
from interference_pipeline.choices import ClusteringMethod, Effort
from interference_pipeline.clustering.bounds import size_bounds
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.feasibility import count_strata
from interference_pipeline.inputs.interpret.unit_tables import read_clusters
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import RunContext, resolved_design
from interference_pipeline.lifecycle.stage import Stage, StageContext, StageOutput, UserSource
from interference_pipeline.lifecycle.stages import cluster_plan, graph_snapshot
from interference_pipeline.lifecycle.stages._settings import DesignPart
from interference_pipeline.lifecycle.upstream import SharedStage
from interference_pipeline.networks.stats import ClusterStats, Cohesion
from interference_pipeline.record import SparseRecord, omitted_if
from interference_pipeline.spec import ClustersSource

CLUSTERS_FILE = UserSource(
    "clusters_file",
    "Your own clusters, in an experiment that names them.",
    lambda spec: [spec.design.clusters_file],
)


class Clustering(DesignPart):
    clusters: int | Literal["auto"] = "auto"
    method: ClusteringMethod | None = None
    effort: Effort = "normal"
    leniency: float


class Settings(SparseRecord):
    source: ClustersSource | None = None
    design: Clustering
    seed: int = 0


class Facts(ClusterStats):
    warnings: list[str]
    notes: list[str] = omitted_if([])
    """What the clustering left out of the network."""


def _settings(run: RunContext) -> Settings:
    """Only the settings that this way of clustering uses, so that other edits change nothing."""
    design = resolved_design(run.spec)
    if design.clusters_file:
        return Settings(source=design.clusters_file, design=Clustering(leniency=design.leniency))
    if design.clusters != "auto":
        # An impossible design is refused before the slow work rather than after it.
        units = graph_snapshot.STAGE.current(run.store).facts.units
        size_bounds(units, design.clusters, design.leniency)
        count_strata(design.clusters, design)
    if design.method == "best":
        return Settings(design=Clustering.of(run.spec), seed=run.seed)
    # reLDG has no `effort`.
    reldg = Clustering(clusters=design.clusters, method=design.method, leniency=design.leniency)
    return Settings(design=reldg, seed=run.seed)


def _build(context: StageContext[Settings]) -> Facts:
    snapshot = context.input(graph_snapshot.STAGE).version
    design = context.settings.design.as_design()
    network, ids = tables.network_of(snapshot, context.engine), tables.unit_ids(snapshot)
    labels, notes = None, []
    if source := context.settings.source:
        cluster, labels, note, warnings = read_clusters(context.reader, source, ids)
        context.draft.notes.append(note)
        warnings += _unequal_sizes(cluster, design.leniency)
    else:
        clusters = design.clusters
        if clusters == "auto":
            clusters = context.input(cluster_plan.STAGE).facts.recommended
        cluster, warnings = find_clusters(network, clusters, design, context.settings.seed)
        notes = network.clustering_notes()
    warnings += network.cluster_warnings(cluster)
    cohesion = network.cohesion(cluster)
    by_cluster = {"cluster_id": np.arange(len(cohesion.sizes), dtype=np.int32)} | cohesion.columns()
    context.draft.write("balanced_clusters", pa.table({"unit_id": ids, "cluster_id": cluster}))
    context.draft.write("clusters", pa.table(by_cluster | ({"label": labels} if labels else {})))
    return Facts(**cohesion.stats(network.edges).model_dump(), warnings=warnings, notes=notes)


def cohesion_of(clusters: StageOutput[Settings, Facts]) -> Cohesion:
    """The clusters' cohesion, read back from the stored table of clusters."""
    table = clusters.version.read("clusters")
    columns = {name: np.array(table[name]) for name in table.column_names}
    return Cohesion.from_columns(columns, clusters.facts.rho_c)


def _unequal_sizes(cluster: Ints, leniency: float) -> list[str]:
    """A warning if the user's clusters are of unequal size, with Kish's effective number."""
    sizes = np.bincount(cluster)
    bounds = size_bounds(len(cluster), len(sizes), leniency)
    if bounds.smallest <= sizes.min() and sizes.max() <= bounds.largest:
        return []
    kish_n = sizes.sum() ** 2 / (sizes**2).sum()
    return [
        f"Your clusters have {sizes.min():,} to {sizes.max():,} units. The robust method allows "
        f"for that, but the {len(sizes):,} count as about {kish_n:,.0f} equal ones, which costs "
        "power, and the spillover's size becomes approximate. The paper method needs equal sizes."
    ]


STAGE: Stage[Settings, Facts] = SharedStage(
    name="balanced_clusters",
    description=(
        "A row per unit: its cluster. Clusters are of equal size, and keep neighbours together "
        "(ρ_C)."
    ),
    progress_label="Clustering",
    group="design",
    revision=1,
    reads=[graph_snapshot.STAGE, cluster_plan.STAGE],
    sources=[CLUSTERS_FILE],
    is_copied=lambda spec: bool(spec.design.upstream_experiments),
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
)
