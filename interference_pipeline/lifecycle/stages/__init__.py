"""A module for each asset, named for the asset. Modules that start with _ hold shared code."""

from interference_pipeline.lifecycle.stage import AnyStage
from interference_pipeline.lifecycle.stages import (
    arm_assignments,
    balanced_clusters,
    baseline_activity,
    cluster_plan,
    exposures,
    graph_drift,
    graph_snapshot,
    interference_test,
    newcomer_outcomes,
    outcomes,
    pre_period_balance,
    report,
    strata,
    unit_attributes,
)

LIFECYCLE: list[AnyStage] = [
    graph_snapshot.STAGE,
    unit_attributes.STAGE,
    baseline_activity.STAGE,
    cluster_plan.STAGE,
    balanced_clusters.STAGE,
    strata.STAGE,
    arm_assignments.STAGE,
    pre_period_balance.STAGE,
    outcomes.STAGE,
    exposures.STAGE,
    newcomer_outcomes.STAGE,
    graph_drift.STAGE,
    interference_test.STAGE,
    report.STAGE,
]
"""Every stage, in the order in which the stages run."""
STAGES = {stage.name: stage for stage in LIFECYCLE}
DESIGN = [stage for stage in LIFECYCLE if stage.group == "design"]
ANALYSIS = [stage for stage in LIFECYCLE if stage.group == "analysis"]
