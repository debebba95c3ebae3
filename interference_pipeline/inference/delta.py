"""Each arm's effect; Δ′, the unit arm's less the cluster arm's; and its randomization p-value."""

from dataclasses import dataclass
from importlib import import_module

import numpy as np

from interference_pipeline.arrays import Floats, Ints, safe_divide
from interference_pipeline.choices import Method
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM, UNIT_ARM
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.estimate import Estimate, monte_carlo_p_value
from interference_pipeline.inference.outcomes import Untestable
from interference_pipeline.inference.robust import ArmEstimate
from interference_pipeline.inference.sums import ClusterSums, Reducer, cluster_sums, map_redraws


def estimate_arm(sums: ClusterSums, arm: int, method: Method) -> ArmEstimate:
    """One arm's effect, by the estimator in the module that is named for the method."""
    estimators = import_module(f"{__package__}.{method}")
    estimator = estimators.unit_arm if arm == UNIT_ARM else estimators.cluster_arm
    estimate: ArmEstimate = estimator(sums.only(arm))
    return estimate


@dataclass(frozen=True)
class Arms:
    """Both arms' estimates, with an entry per draw. `effect`, `variance` and `df` are for Δ′."""

    unit: ArmEstimate
    cluster: ArmEstimate

    @classmethod
    def of(cls, sums: ClusterSums, method: Method = "robust") -> "Arms":
        return cls(estimate_arm(sums, UNIT_ARM, method), estimate_arm(sums, CLUSTER_ARM, method))

    @property
    def effect(self) -> Floats:
        return self.unit.effect - self.cluster.effect

    @property
    def variance(self) -> Floats:
        return self.unit.variance + self.cluster.variance

    @property
    def df(self) -> Floats:
        return np.minimum(self.unit.df, self.cluster.df)


def single_estimate(fit: Arms | ArmEstimate) -> Estimate:
    """The estimate of the first draw, which for a real experiment is the only one."""
    return Estimate(float(fit.effect[0]), float(fit.variance[0]), float(fit.df[0]))


def plain_difference(
    assignment: Assignment, y: Floats, x: Floats | None, method: Method
) -> Estimate:
    """Treatment less control in the lead arm. `assignment` holds the participants alone."""
    sums = cluster_sums(assignment, y, x)
    return single_estimate(estimate_arm(sums, assignment.lead_arm, method))


def robust_delta(assignment: Assignment, y: Floats, x: Floats | None) -> Estimate:
    """Δ′ by the robust method. `assignment` holds the participants alone."""
    return single_estimate(Arms.of(cluster_sums(assignment, y, x)))


def randomization_p_value(
    assignment: Assignment,
    randomizer: Randomizer,
    y: Floats,
    x: Floats | None,
    *,
    direct_effect: float,
    method: Method,
    draws: int,
    seed: int,
) -> float:
    """The share of redrawn assignments whose |Δ′|/σ̂ is as large as the experiment's.

    Exact only under Fisher's null of no effect at all. Taking a constant direct effect out first
    and studentizing keep it close to its level when there are direct effects.
    """
    net_outcome = y - direct_effect * assignment.variant
    reduce = Reducer(assignment.cluster, assignment.stratum, net_outcome, x)

    def t_statistic(arm: Ints, variant: Ints) -> Floats:
        # Without the other arm's clusters an estimate takes half as long.
        codes = UNIT_ARM, CLUSTER_ARM
        arms = Arms(*(estimate_arm(reduce(arm, variant, code), code, method) for code in codes))
        # A redraw with no usable variance counts as extreme, which can only raise the p-value.
        t = safe_divide(abs(arms.effect), np.sqrt(arms.variance))
        return np.where(arms.variance > 0, t, np.inf)

    observed_t = t_statistic(assignment.arm[None], assignment.variant[None])[0]
    return monte_carlo_p_value(observed_t, map_redraws(randomizer, t_statistic, draws, seed))


def effect_within_clusters(assignment: Assignment, y: Floats, x: Floats | None) -> Estimate:
    """Treatment less control, where each cluster was treated at a rate of its own.

    A cluster's rate may go with its outcomes, so each cluster is a stratum, weighted by its units.
    """
    has_both_variants = assignment.sizes_by_variant.min(axis=1) >= 2
    if not has_both_variants.any():
        raise Untestable(
            "invalid", "No cluster has two units of each variant to compare. Give larger clusters."
        )
    is_kept = has_both_variants[assignment.cluster]
    stratum = np.cumsum(has_both_variants) - 1
    by_cluster = Assignment(assignment.cluster, stratum, assignment.arm, assignment.variant)
    assignment = by_cluster.without(~is_kept).participants.unclustered()
    return plain_difference(assignment, y[is_kept], None if x is None else x[is_kept], "robust")
