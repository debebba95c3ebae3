"""A tiny design, run for its side effect: numba compiles the kernels and keeps them on disk."""

from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.graph.adjacency import MemoryGraph
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline.simulation.planning import Planner
from interference_pipeline.spec import Analysis, Design

if __name__ == "__main__":
    graph = MemoryGraph.from_edges(1000, *social_edges(1000, 5000, 0).T)
    cluster, _ = find_clusters(graph, 20, Design(effort="low"), 0)
    Planner(graph, [], Design(), Analysis(), 0).power(cluster)
