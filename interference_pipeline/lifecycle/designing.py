"""The stages from a snapshot to a balanced assignment."""

from dataclasses import asdict

import numpy as np
import pyarrow as pa

from interference_pipeline.arrays import Ints
from interference_pipeline.clustering.bounds import size_bounds
from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.assignment import assign
from interference_pipeline.design.cells import ARMS, OUTSIDE, VARIANTS
from interference_pipeline.design.contrast import expected_contrast
from interference_pipeline.design.feasibility import count_strata
from interference_pipeline.design.strata import balanced_kmeans, cluster_covariates
from interference_pipeline.errors import InputError
from interference_pipeline.graph.cohesion import Cohesion, measure_cohesion
from interference_pipeline.inference.analysis import few_degrees_of_freedom
from interference_pipeline.inference.balance import balance_checks, measure_balance
from interference_pipeline.inference.outcomes import Observed
from interference_pipeline.inputs.lists import read_clusters
from interference_pipeline.lifecycle import stored
from interference_pipeline.lifecycle.settings import as_json, resolved_design
from interference_pipeline.lifecycle.stage import Run, Stage, Work
from interference_pipeline.progress import announce
from interference_pipeline.simulation.planning import Planner, recommend
from interference_pipeline.spec import Analysis, ClustersSource, Design
from interference_pipeline.warehouse.versions import SOURCE, Json

SHARES = ("sample", "unit_arm", "unit_sample", "treated", "randomization")


def metric_settings(run: Run) -> Json:
    return {
        "metrics": [{"name": name, "cap": metric.cap} for name, metric in run.spec.metrics.items()]
    }


def design_settings(run: Run, *keys: str) -> Json:
    return {"design": as_json(resolved_design(run.spec), *keys), "seed": run.spec.seed}


def _planning_settings(run: Run, *keys: str) -> Json:
    analysis = as_json(run.spec.analysis, "method", "adjust", "alpha", "test", "rule")
    return (
        design_settings(run, "strata", *SHARES, *keys)
        | metric_settings(run)
        | {"analysis": analysis}
    )


def _baselines(work: Work) -> dict[str, Observed]:
    """A fault in a secondary metric leaves that one out. The primary one has to be sound."""
    baseline, metrics = work.inputs["baseline_activity"], work.settings["metrics"]
    if metrics and (problem := baseline.facts["problems"].get(metrics[0]["name"])):
        raise InputError(problem)
    return stored.metrics_of(baseline, metrics)


def _planner(work: Work) -> Planner:
    graph, settings = stored.graph_of(work.inputs["graph_snapshot"], work.engine), work.settings
    baselines = list(_baselines(work).values())
    return Planner(
        graph,
        baselines,
        Design(**settings["design"]),
        Analysis(**settings["analysis"]),
        settings["seed"],
    )


def _plan(work: Work) -> Json:
    planner = _planner(work)
    candidates = planner.compare()
    rows = [as_json(power) for power in candidates]
    work.draft.write("cluster_plan", stored.records_table(candidates))
    return {
        "recommended": recommend(candidates, planner.analysis).clusters,
        "candidates": rows,
        "assumptions": planner.assumptions,
    }


def is_planned(design: Design) -> bool:
    return design.clusters == "auto" and not design.clusters_file


def _cluster_settings(run: Run) -> Json:
    design = resolved_design(run.spec)
    if design.clusters_file:
        return {SOURCE: as_json(design.clusters_file), "design": as_json(design, "leniency")}
    return design_settings(
        run, "clusters", "method", "leniency", *["effort"] * (design.method == "best")
    )


def _cluster(work: Work) -> Json:
    snapshot, design = work.inputs["graph_snapshot"], Design(**work.settings["design"])
    graph, ids = stored.graph_of(snapshot, work.engine), stored.unit_ids(snapshot)
    labels = None
    if SOURCE in work.settings:
        source = ClustersSource(**work.settings[SOURCE])
        cluster, labels, note = read_clusters(work.reader, source, ids)
        work.draft.notes.append(note)
        warnings = _unequal_sizes(cluster, design.leniency)
    else:
        plan = work.inputs.get("cluster_plan")
        clusters = plan.facts["recommended"] if plan else design.clusters
        cluster, warnings = find_clusters(graph, int(clusters), design, work.settings["seed"])
    cohesion = measure_cohesion(graph, cluster)
    work.draft.write("balanced_clusters", pa.table({"unit_id": ids, "cluster_id": cluster}))
    work.draft.write("clusters", _clusters_table(cohesion, labels))
    return cohesion.figures() | {"warnings": warnings}


def _clusters_table(cohesion: Cohesion, labels: list[str] | None) -> pa.Table:
    columns = {
        "cluster_id": np.arange(len(cohesion.sizes), dtype=np.int32),
        "units": cohesion.sizes,
        "edges_inside": cohesion.edges_inside,
        "edges_leaving": cohesion.edges_leaving,
    }
    return pa.table(columns | ({"label": labels} if labels else {}))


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


def _stratify(work: Work) -> Json:
    clusters = work.inputs["balanced_clusters"]
    sizes, inside, leaving = (
        stored.column(clusters, name, "clusters")
        for name in ("units", "edges_inside", "edges_leaving")
    )
    cohesion = Cohesion(sizes, inside, leaving, clusters.facts["rho_c"])
    baselines = [b.now.capped(b.cap).pooled() for b in _baselines(work).values()]
    covariates = cluster_covariates(cohesion, stored.column(clusters, "cluster_id"), baselines)
    stratum = balanced_kmeans(covariates, work.settings["strata"], work.settings["seed"])
    work.draft.write(
        "strata",
        pa.table({"cluster_id": np.arange(len(sizes), dtype=np.int32), "stratum": stratum}),
    )
    counts = np.bincount(stratum)
    return {
        "strata": len(counts),
        "fewest_clusters": int(counts.min()),
        "most_clusters": int(counts.max()),
    }


def _strata_settings(run: Run) -> Json:
    strata = count_strata(run.need("balanced_clusters").facts["clusters"], run.spec.design)
    return {"strata": strata, "seed": run.spec.seed} | metric_settings(run)


def _assign(work: Work) -> Json:
    clusters, design = work.inputs["balanced_clusters"], Design(**work.settings["design"])
    stratum = stored.column(work.inputs["strata"], "stratum")
    drawn = assign(stored.column(clusters, "cluster_id"), stratum, design, work.settings["seed"])
    work.draft.write("arm_assignments", stored.assignment_table(stored.unit_ids(clusters), drawn))
    contrast = expected_contrast(stored.graph_of(work.inputs["graph_snapshot"], work.engine), drawn)
    cells = {
        f"{ARMS[arm]}_arm_{VARIANTS[variant]}": int(n)
        for (arm, variant), n in np.ndenumerate(drawn.cell_sizes.sum(axis=0))
    }
    return cells | {"outside": int((drawn.variant == OUTSIDE).sum()), "contrast": asdict(contrast)}


def _check_balance(work: Work) -> Json:
    drawn, planner = stored.assignment_of(work.inputs["arm_assignments"]), _planner(work)
    comparisons = measure_balance(drawn, planner.graph.degree, _baselines(work))
    work.draft.write("pre_period_balance", stored.records_table(comparisons))
    announce("Estimating power")
    power = planner.power(drawn.cluster)
    return {
        "checks": [as_json(check) for check in balance_checks(comparisons)],
        "power": as_json(power),
        "assumptions": planner.assumptions,
        "warnings": few_degrees_of_freedom(power.df) if power.df else [],
    }


CLUSTER_PLAN = Stage(
    "cluster_plan",
    "Planning",
    inputs=lambda _: ["graph_snapshot", "baseline_activity"],
    settings=lambda run: _planning_settings(run, "clusters", "method", "leniency"),
    build=_plan,
)
BALANCED_CLUSTERS = Stage(
    "balanced_clusters",
    "Clustering",
    inputs=lambda run: ["graph_snapshot", *["cluster_plan"] * is_planned(run.spec.design)],
    settings=_cluster_settings,
    build=_cluster,
    sources=lambda spec: [spec.design.clusters_file],
)
STRATA = Stage(
    "strata",
    "Stratifying",
    inputs=lambda _: ["balanced_clusters", "baseline_activity"],
    settings=_strata_settings,
    build=_stratify,
)
ARM_ASSIGNMENTS = Stage(
    "arm_assignments",
    "Drawing the assignment",
    inputs=lambda _: ["graph_snapshot", "balanced_clusters", "strata"],
    settings=lambda run: design_settings(run, *SHARES),
    build=_assign,
)
PRE_PERIOD_BALANCE = Stage(
    "pre_period_balance",
    "Checking balance",
    inputs=lambda _: ["graph_snapshot", "baseline_activity", "arm_assignments"],
    settings=_planning_settings,
    build=_check_balance,
)
