"""Made-up outcomes under the linear model."""

import numpy as np

from interference_pipeline.arrays import Array, Floats
from interference_pipeline.design.assignment import TREATMENT, Assignment
from interference_pipeline.graph.adjacency import Graph

SMOOTHING_STEPS = 3


def linear_response(
    graph: Graph, drawn: Assignment, direct: Array | float, spillover: float
) -> Floats:
    """β × own variant + γ × the treated share of neighbours."""
    treated = drawn.variant == TREATMENT
    return np.asarray(direct * treated + spillover * graph.neighbour_mean(treated))


def alike_among_friends(graph: Graph, random: np.random.Generator, shared: float) -> Floats:
    """Noise of variance 1, of which the share `shared` varies smoothly along edges."""
    smooth = random.standard_normal(graph.units)
    for _ in range(SMOOTHING_STEPS):
        smooth = (smooth + graph.neighbour_mean(smooth)) / 2
    smooth = (smooth - smooth.mean()) / smooth.std()
    return np.asarray(
        shared**0.5 * smooth + (1 - shared) ** 0.5 * random.standard_normal(graph.units)
    )
