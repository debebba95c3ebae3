"""The two methods of clustering, `best` and `reldg`, behind one call."""

from typing import NamedTuple

from interference_pipeline.arrays import Ints
from interference_pipeline.clustering.bounds import size_bounds
from interference_pipeline.clustering.multilevel import kaminpar_is_installed, multilevel
from interference_pipeline.clustering.refinement import GROUPS_PER_CLUSTER, refine, refine_once
from interference_pipeline.clustering.reldg import reldg
from interference_pipeline.errors import DesignError
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.graph import graph_to_stream
from interference_pipeline.progress import show_step
from interference_pipeline.spec import Design

WITHOUT_KAMINPAR = "KaMinPar is not installed here, so the refinement started from reLDG."


class Budget(NamedTuple):
    """The most cycles of refinement, the most sweeps in each, and the most edges × sweeps."""

    cycles: int
    sweeps: int
    work: float


BUDGETS = {"low": Budget(1, 12, 2e7), "normal": Budget(4, 30, 6e7), "high": Budget(20, 60, 2e9)}
MIN_SWEEPS, SWEEPS_WORTH_A_CYCLE = 6, 12
"""The fewest sweeps that are made, and the fewest for which cycles of refinement pay."""


def find_clusters(
    network: Network, clusters: int, design: Design, seed: int
) -> tuple[Ints, list[str]]:
    """Each unit's cluster, and notes for the user on how the clusters were found."""
    bounds = size_bounds(network.units, clusters, design.leniency)
    if reason := network.kind.unsupported.get(design.method or "best"):
        raise DesignError(reason)
    if design.method == "reldg":
        return reldg(graph_to_stream(network, clusters, seed), bounds, seed), []
    objective = network.objective(clusters, seed)
    budget, edges = BUDGETS[design.effort], len(objective.neighbours) // 2
    max_sweeps = max(MIN_SWEEPS, int(budget.work / max(1, edges)))
    sweeps = min(budget.sweeps, max_sweeps)
    show_step("Partitioning")
    if not kaminpar_is_installed():
        start = reldg(graph_to_stream(network, clusters, seed), bounds, seed)
        notes = [WITHOUT_KAMINPAR]
    elif sweeps >= SWEEPS_WORTH_A_CYCLE or bounds.largest < 2 * GROUPS_PER_CLUSTER:
        start, notes = multilevel(objective, bounds, seed), []
    else:
        return refine_once(objective, bounds, seed, sweeps=sweeps), []
    cycles = min(budget.cycles, max_sweeps // sweeps)
    return refine(objective, start, bounds, seed, cycles=cycles, sweeps=sweeps), notes
