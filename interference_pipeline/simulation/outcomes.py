"""Made-up outcomes under the linear model."""

import numpy as np

from interference_pipeline.arrays import Array, Floats
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import TREATMENT
from interference_pipeline.design.contrast import Contrast
from interference_pipeline.networks.base import Network
from interference_pipeline.record import Record

SMOOTHING_STEPS = 3


class Truth(Record):
    """The true effects of a simulation, to compare with the estimates."""

    direct: float
    spillover: float
    delta: float
    launch: float

    @classmethod
    def of(cls, direct: float, spillover: float, contrast: Contrast) -> "Truth":
        delta, launch = -spillover * contrast.between_arms, direct + spillover * contrast.launch
        return cls(direct=direct, spillover=spillover, delta=delta, launch=launch)


def linear_response(
    network: Network, assignment: Assignment, direct: Array | float, spillover: float
) -> Floats:
    """β × own variant + γ × the treated share of neighbours, scaled by the unit's importance."""
    treated = assignment.variant == TREATMENT
    exposure = network.by_importance(network.neighbour_mean(treated))
    return np.asarray(direct * treated + spillover * exposure)


def correlated_noise(network: Network, random: np.random.Generator, shared: float) -> Floats:
    """Noise of variance 1 in which neighbours are alike: a share `shared` of it is smoothed."""
    smooth = random.standard_normal(network.units)
    for _ in range(SMOOTHING_STEPS):
        smooth = (smooth + network.neighbour_mean(smooth)) / 2
    smooth = (smooth - smooth.mean()) / smooth.std()
    independent = random.standard_normal(network.units)
    return np.asarray(shared**0.5 * smooth + (1 - shared) ** 0.5 * independent)
