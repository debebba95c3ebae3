"""Each unit's cluster: found in the graph, or read from the user's file."""

from typing import Literal

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Array, Ints
from interference_pipeline.choices import ClusteringMethod, Effort
from interference_pipeline.clustering.bounds import size_bounds
from interference_pipeline.clustering.folding import sampling_note
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.clustering.volumes import uneven_volumes
from interference_pipeline.design.feasibility import count_strata
from interference_pipeline.graph.cohesion import ClusterFigures, Cohesion, measure_cohesion
from interference_pipeline.graph.market import Market
from interference_pipeline.inputs.interpret.unit_tables import read_clusters
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.run import Run, resolved_design
from interference_pipeline.lifecycle.stage import Stage, Stored, UserSource, Work
from interference_pipeline.lifecycle.stages import cluster_plan, graph_snapshot
from interference_pipeline.lifecycle.stages._settings import DesignPart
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


class Facts(ClusterFigures):
    warnings: list[str]
    notes: list[str] = omitted_if([])
    """What the clustering did not see of a market."""


def _settings(run: Run) -> Settings:
    """Only those that this way of clustering uses."""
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
    effortless = Clustering(
        clusters=design.clusters, method=design.method, leniency=design.leniency
    )
    return Settings(design=effortless, seed=run.seed)


def _build(work: Work[Settings]) -> Facts:
    snapshot, design = work.input(graph_snapshot.STAGE).version, work.settings.design.whole()
    graph, ids = tables.graph_of(snapshot, work.engine), tables.unit_ids(snapshot)
    labels, sampled = None, []
    if source := work.settings.source:
        cluster, labels, note, warnings = read_clusters(work.reader, source, ids)
        work.draft.notes.append(note)
        warnings += _unequal_sizes(cluster, design.leniency)
    else:
        clusters = design.clusters
        if clusters == "auto":
            clusters = work.input(cluster_plan.STAGE).facts.recommended
        cluster, warnings = find_clusters(graph, clusters, design, work.settings.seed)
    cohesion = measure_cohesion(graph, cluster)
    if isinstance(graph, Market):
        sampled = [] if source else sampling_note(graph)
        warnings += uneven_volumes(graph.volume, cluster)
    work.draft.write("balanced_clusters", pa.table({"unit_id": ids, "cluster_id": cluster}))
    work.draft.write("clusters", _clusters_table(cohesion, labels))
    return Facts(**cohesion.figures(graph.edges).model_dump(), warnings=warnings, notes=sampled)


def _clusters_table(cohesion: Cohesion, labels: list[str] | None) -> pa.Table:
    columns: dict[str, Array] = {
        "cluster_id": np.arange(len(cohesion.sizes), dtype=np.int32),
        "units": cohesion.sizes,
    }
    inside, leaving = cohesion.edges_inside, cohesion.edges_leaving
    if cohesion.volumes is None:
        columns |= {"edges_inside": inside, "edges_leaving": leaving}
    else:
        # A tie inside counts for both of its units, so that the two add up to the cluster's demand.
        columns |= {"demand_inside": 2 * inside, "demand_leaving": leaving}
        columns["volume"] = cohesion.volumes
    return pa.table(columns | ({"label": labels} if labels else {}))


def cohesion_of(clusters: Stored[Settings, Facts]) -> Cohesion:
    kind = "demand" if clusters.facts.volume_range else "edges"
    sizes, inside, leaving = (
        tables.column(clusters.version, name, "clusters")
        for name in ("units", f"{kind}_inside", f"{kind}_leaving")
    )
    return Cohesion(
        sizes, inside / 2 if kind == "demand" else inside, leaving, clusters.facts.rho_c
    )


def _unequal_sizes(cluster: Ints, leniency: float) -> list[str]:
    sizes = np.bincount(cluster)
    bounds = size_bounds(len(cluster), len(sizes), leniency)
    if bounds.smallest <= sizes.min() and sizes.max() <= bounds.largest:
        return []
    worth = sizes.sum() ** 2 / (sizes**2).sum()
    return [
        f"Your clusters have {sizes.min():,} to {sizes.max():,} units. The robust method allows "
        f"for that, but the {len(sizes):,} count as about {worth:,.0f} equal ones, which costs "
        "power, and the spillover's size becomes approximate. The paper method needs equal sizes."
    ]


STAGE: Stage[Settings, Facts] = Stage(
    name="balanced_clusters",
    description=(
        "A row per unit: its cluster. Clusters are of equal size, and keep neighbours together "
        "(ρ_C)."
    ),
    doing="Clustering",
    phase="design",
    revision=1,
    reads=[graph_snapshot.STAGE, cluster_plan.STAGE],
    sources=[CLUSTERS_FILE],
    is_taken_over=lambda spec: bool(spec.design.lenders),
    settings_model=Settings,
    facts_model=Facts,
    settings=_settings,
    build=_build,
)
