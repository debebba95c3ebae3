"""The assets. Each is a stage of the lifecycle; what it does is in `lifecycle`."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import dagster as dg

from interference_pipeline.lifecycle.pipeline import materialize
from interference_pipeline.lifecycle.stage import CODE_VERSION, NotYet
from interference_pipeline.orchestration import metadata
from interference_pipeline.orchestration.partitions import experiments
from interference_pipeline.orchestration.resources import Workspace

SKIPPED = "skipped"
ACTIVITY_CHECKS = {
    "graph_covers_activity": "The graph has at least 90% of the ids that were active.",
    "no_missing_days": "The activity has rows on every day, or the day is a known gap.",
    "even_daily_rows": "No day has so few or so many rows that it looks half loaded or doubled.",
}
EXPOSURE_CHECKS = {
    "served_as_assigned": "No unit was served a variant other than the one drawn.",
    "served_one_variant": "No unit was served both variants.",
    "exposure_rates": (
        "Exposure rates do not differ between variants or arms, and no cell is missing."
    ),
    "units_exposed": "At least half of the experiment's units were exposed.",
    "exposed_units_known": "Every exposed id is in the design.",
}


def lifecycle_asset(
    name: str,
    description: str,
    *,
    deps: Sequence[dg.AssetsDefinition] = (),
    checks: Mapping[str, str] | None = None,
) -> dg.AssetsDefinition:
    spec = dg.AssetSpec(
        name,
        description=description,
        group_name="experiments",
        deps=deps,
        code_version=CODE_VERSION,
        partitions_def=experiments,
        skippable=True,
    )
    with warnings.catch_warnings(action="ignore", category=dg.PreviewWarning):
        check_specs = [
            dg.AssetCheckSpec(check, asset=name, description=about, partitions_def=experiments)
            for check, about in (checks or {}).items()
        ]

    # Subsetting lets a run leave out the checks that an experiment has no data for.
    @dg.multi_asset(name=name, specs=[spec], check_specs=check_specs, can_subset=True)
    def asset(context: dg.AssetExecutionContext, workspace: Workspace) -> Iterator[object]:
        try:
            with workspace.running(context.partition_key, context.run.run_id) as run:
                made = materialize(run, name, workspace.engines)
                shown = metadata.describe(run, made)
        except NotYet as reason:
            context.log.warning(str(reason))
            yield dg.AssetObservation(
                name, partition=context.partition_key, metadata={SKIPPED: str(reason)}
            )
            return
        if spec.key in context.selected_asset_keys:
            yield dg.MaterializeResult(
                asset_key=name, data_version=dg.DataVersion(made[0].version.id), metadata=shown
            )
        selected = {key.name for key in context.selected_asset_check_keys}
        yield from (
            result for result in metadata.check_results(name, made) if result.check_name in selected
        )

    return asset


graph_snapshot = lifecycle_asset(
    "graph_snapshot",
    "A row per unit, with its neighbours stored beside it: undirected, without repeats or "
    "self-loops.",
)
baseline_activity = lifecycle_asset(
    "baseline_activity",
    "A row per unit and metric: its daily mean in the baseline window and in the window before.",
    deps=[graph_snapshot],
    checks=ACTIVITY_CHECKS,
)
balanced_clusters = lifecycle_asset(
    "balanced_clusters",
    "A row per unit: its cluster. Clusters are of equal size, and keep neighbours together (ρ_C). "
    "With `clusters: auto` the baseline chooses their number.",
    deps=[graph_snapshot, baseline_activity],
)
strata = lifecycle_asset(
    "strata",
    "A row per cluster: its stratum, by balanced k-means on edge counts and baseline means.",
    deps=[balanced_clusters, baseline_activity],
)
arm_assignments = lifecycle_asset(
    "arm_assignments",
    "A row per unit: its arm and variant. After launch this always gives back the pinned version.",
    deps=[balanced_clusters, strata],
)
pre_period_balance = lifecycle_asset(
    "pre_period_balance",
    "A row per comparison of cells before the start, and the spillover that the design can detect.",
    deps=[arm_assignments, baseline_activity],
    checks={
        "aa_test": (
            "The Δ′ test finds nothing in the baseline. Warns below p = 0.05, fails below 0.001."
        ),
        "covariate_balance": (
            "Degree and baseline metrics are alike across cells, at the same levels."
        ),
    },
)
outcomes = lifecycle_asset(
    "outcomes",
    "A row per unit and metric: its daily mean in the experiment and before it. Skipped until "
    "launch.",
    deps=[pre_period_balance],
    checks=ACTIVITY_CHECKS | EXPOSURE_CHECKS,
)
interference_test = lifecycle_asset(
    "interference_test",
    "A row per metric: Δ′, the spillover, the expected launch effect and the verdict.",
    deps=[outcomes, arm_assignments],
)
report = lifecycle_asset(
    "report",
    "One HTML page: the design and its power, and once there is a result, the verdict.",
    deps=[pre_period_balance, interference_test],
)

DESIGN = [
    graph_snapshot,
    baseline_activity,
    balanced_clusters,
    strata,
    arm_assignments,
    pre_period_balance,
]
ANALYSIS = [outcomes, interference_test]
