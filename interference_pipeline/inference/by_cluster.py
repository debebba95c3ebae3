"""Treatment less control, in a table whose clusters were drawn whole or at rates of their own."""

import numpy as np

from interference_pipeline.arrays import Floats, dot
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.inference import robust
from interference_pipeline.inference.estimates import Estimate
from interference_pipeline.inference.outcomes import Untestable
from interference_pipeline.inference.sums import sums_of


def effect_by_cluster(drawn: Assignment, y: Floats, x: Floats | None, *, whole: bool) -> Estimate:
    """Strata count by their units, since such clusters need not be of one size.

    Unless clusters were drawn `whole`, each is a stratum: its rate may go with its level.
    """
    if not whole:
        compared = drawn.by_variant.min(axis=1) >= 2
        if not compared.any():
            raise Untestable(
                "invalid",
                "No cluster has two units of each variant to compare. Give larger clusters.",
            )
        kept = compared[drawn.cluster]
        by_cluster = Assignment(drawn.cluster, np.cumsum(compared) - 1, drawn.arm, drawn.variant)
        drawn = by_cluster.without(~kept).participants.unclustered()
        y, x = y[kept], None if x is None else x[kept]
    fit = robust.unit_arm(sums_of(drawn, y, x))
    weights = np.bincount(drawn.stratum_of_unit) / len(y)
    effect, variance = (
        dot(weights, fit.stratum_effects[0]),
        dot(weights**2, fit.stratum_variances[0]),
    )
    return Estimate(effect, variance, float(fit.df[0]))
