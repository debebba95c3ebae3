"""The difference that the design is expected to make to the treated share of neighbours."""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import dot, group_means
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import CLUSTER_ARM, OUTSIDE, UNIT_ARM
from interference_pipeline.networks.base import Network


@dataclass(frozen=True)
class Contrast:
    """Each effect's factor on γ: under the linear model, its expectation is β + γ × the factor.

    β is the direct effect of treatment, and γ the effect of treating all of a unit's neighbours.
    """

    unit_arm: float
    cluster_arm: float
    launch: float
    """The factor for treating everyone, which is the share of units that have a neighbour."""

    @property
    def between_arms(self) -> float:
        """D, in E(Δ′) = −γ·D."""
        return self.cluster_arm - self.unit_arm


def expected_contrast(network: Network, assignment: Assignment) -> Contrast:
    """The design's contrast, by the paper's Lemma 3 in each stratum; exact for equal clusters.

    A treated cluster treats its own units' neighbours inside it, and leaves one treated cluster
    fewer among the stratum's others. A treated unit leaves one fewer in its stratum's unit arm.
    """
    weights, in_sample = assignment.stratum_weights, assignment.arm != OUTSIDE
    strata = len(weights)
    stratum = np.where(in_sample, assignment.stratum, strata)[assignment.cluster]
    inside, in_stratum = (
        group_means(stratum, network.by_importance(network.share_inside(group)))[:strata]
        for group in (assignment.cluster, stratum)
    )
    others = in_stratum - inside
    clusters = np.bincount(assignment.stratum[in_sample])
    cluster_arm_strata = assignment.stratum[assignment.arm == CLUSTER_ARM]
    by_unit = clusters - np.bincount(cluster_arm_strata, minlength=strata)
    pool = np.bincount(stratum[assignment.arm[assignment.cluster] == UNIT_ARM], minlength=strata)
    in_unit_arm = -dot(weights, (inside + others * (by_unit - 1) / (clusters - 1)) / (pool - 1))
    in_cluster_arm = dot(weights, inside - others / (clusters - 1))
    return Contrast(
        unit_arm=in_unit_arm if UNIT_ARM in assignment.arms else 0,
        cluster_arm=in_cluster_arm,
        launch=float(network.by_importance(network.degree > 0)[stratum < strata].mean()),
    )
