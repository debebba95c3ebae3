"""Treatment less control, in a table whose clusters were treated at rates of their own."""

import numpy as np

from interference_pipeline.arrays import Floats
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference import robust
from interference_pipeline.inference.delta import single_estimate
from interference_pipeline.inference.estimate import Estimate
from interference_pipeline.inference.outcomes import Untestable
from interference_pipeline.inference.sums import cluster_sums


def effect_within_clusters(drawn: Assignment, y: Floats, x: Floats | None) -> Estimate:
    """Each cluster is a stratum, since its rate may go with its level, and counts by its units."""
    compared = drawn.by_variant.min(axis=1) >= 2
    if not compared.any():
        raise Untestable(
            "invalid", "No cluster has two units of each variant to compare. Give larger clusters."
        )
    kept = compared[drawn.cluster]
    by_cluster = Assignment(drawn.cluster, np.cumsum(compared) - 1, drawn.arm, drawn.variant)
    drawn = by_cluster.without(~kept).participants.unclustered()
    return single_estimate(
        robust.unit_arm(cluster_sums(drawn, y[kept], None if x is None else x[kept]))
    )
