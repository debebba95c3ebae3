"""The two ways to cluster, behind one call."""

from typing import NamedTuple

from interference_pipeline.arrays import Ints
from interference_pipeline.clustering.bounds import size_bounds
from interference_pipeline.clustering.folding import folded
from interference_pipeline.clustering.multilevel import kaminpar_is_installed, multilevel
from interference_pipeline.clustering.objective import Objective
from interference_pipeline.clustering.refinement import GROUPS_PER_CLUSTER, refine, refine_once
from interference_pipeline.clustering.reldg import reldg
from interference_pipeline.clustering.volumes import volumes_to_balance
from interference_pipeline.errors import DesignError
from interference_pipeline.graph.adjacency import MemoryGraph, Shard
from interference_pipeline.graph.market import Market, Network
from interference_pipeline.progress import show_step
from interference_pipeline.spec import NO_MARKET_BY_RELDG, Design

BEST_NEEDS_MEMORY = (
    "`method: best` needs the whole graph in one machine's memory, which Spark is there to avoid. "
    "Use `method: reldg`, or `engine: local`."
)
WITHOUT_KAMINPAR = "KaMinPar is not installed here, so the refinement started from reLDG."


class Budget(NamedTuple):
    """Most cycles, most sweeps in each, and the edges × sweeps past which both are cut."""

    cycles: int
    sweeps: int
    work: float


BUDGETS = {"low": Budget(1, 12, 2e7), "normal": Budget(4, 30, 6e7), "high": Budget(20, 60, 2e9)}
FEWEST_SWEEPS, SWEEPS_WORTH_A_CYCLE = 6, 12


def find_clusters(
    graph: Network, clusters: int, design: Design, seed: int
) -> tuple[Ints, list[str]]:
    """Each unit's cluster, and anything the user should know about how they were found."""
    bounds = size_bounds(graph.units, clusters, design.leniency)
    if isinstance(graph, Market):
        if design.method == "reldg":
            raise DesignError(NO_MARKET_BY_RELDG)
        objective = folded(graph, volumes_to_balance(graph.volume, clusters), seed)
    elif design.method == "reldg":
        return reldg(graph, bounds, seed), []
    elif isinstance(graph, MemoryGraph):
        objective = Objective.of(graph)
    else:
        raise DesignError(BEST_NEEDS_MEMORY)
    budget, edges = BUDGETS[design.effort], len(objective.neighbours) // 2
    affordable = max(FEWEST_SWEEPS, int(budget.work / max(1, edges)))
    sweeps = min(budget.sweeps, affordable)
    show_step("Partitioning")
    if not kaminpar_is_installed():
        if isinstance(graph, Market):
            gains = objective.gains.astype(float)
            graph = MemoryGraph(Shard(0, objective.starts, objective.neighbours, gains))
        start, notes = reldg(graph, bounds, seed), [WITHOUT_KAMINPAR]
    elif sweeps >= SWEEPS_WORTH_A_CYCLE or bounds.largest < 2 * GROUPS_PER_CLUSTER:
        start, notes = multilevel(objective, bounds, seed), []
    else:
        return refine_once(objective, bounds, seed, sweeps=sweeps), []
    cycles = min(budget.cycles, affordable // sweeps)
    return refine(objective, start, bounds, seed, cycles=cycles, sweeps=sweeps), notes
