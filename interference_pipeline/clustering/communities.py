"""The network's own communities, by Leiden's method on modularity (Traag et al., 2019)."""

import random
import threading

import numpy as np

from interference_pipeline.arrays import Ints, stream_seed
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.graph_metrics import igraph_of

MAX_EDGES = 2_000_000
"""Above so many edges no communities are sought, since igraph would take minutes."""
SMALLEST_COMMUNITY = 10
USUAL_CLUSTERS = 50
"""The number of clusters to give the objective, whose edges do not depend on it."""

# igraph's random numbers are global to the process.
_igraph_lock = threading.Lock()


def count_communities(network: Network, seed: int) -> int:
    """The number of communities that are large enough to be clusters; 0 if they were not sought."""
    if network.edges > MAX_EDGES:
        return 0
    return int((np.bincount(find_communities(network, seed)) >= SMALLEST_COMMUNITY).sum())


def find_communities(network: Network, seed: int, resolution: float = 1) -> Ints:
    """Each unit's community. A higher `resolution` gives more and smaller ones."""
    import igraph

    objective = network.objective(USUAL_CLUSTERS, seed)
    owner = np.repeat(np.arange(network.units), np.diff(objective.starts))
    once = owner < objective.neighbours
    graph = igraph_of(network.units, np.column_stack([owner[once], objective.neighbours[once]]))
    weights = objective.gains[once].tolist()
    with _igraph_lock:
        igraph.set_random_number_generator(random.Random(stream_seed(seed, "communities")))
        try:
            found = graph.community_leiden("modularity", weights, resolution)
        finally:
            igraph.set_random_number_generator(random)
    return np.array(found.membership, np.int32)
