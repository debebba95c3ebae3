"""Compiling numba's kernels in another process, as that is nearly half of a first demo's time."""

import subprocess
import sys

import numpy as np

from interference_pipeline.clustering.methods import find_clusters
from interference_pipeline.design.randomizer import assign
from interference_pipeline.inference.analysis import analyze_metric
from interference_pipeline.inference.experiment import ExperimentData
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.networks.graph import MemoryGraph
from interference_pipeline.simulation.graphs import social_edges
from interference_pipeline.simulation.planning import Planner
from interference_pipeline.spec import Analysis, Design


def start_warm_up() -> "subprocess.Popen[bytes]":
    """Start a process that compiles the kernels to disk.

    If it fails, nothing is lost: a kernel that is not on disk is compiled when it is called.
    """
    return subprocess.Popen([sys.executable, "-P", "-m", __name__], stderr=subprocess.DEVNULL)


def _tiny_design() -> None:
    """Design and analyze a small experiment, which calls the kernels that the demo needs."""
    graph = MemoryGraph.from_edges(1000, *social_edges(1000, 5000, 0).T)
    cluster, _ = find_clusters(graph, 20, Design(effort="low"), 0)
    Planner(graph, [], Design(), Analysis(), 0).power(cluster)
    assignment = assign(cluster, np.zeros(20, np.int32), Design(), 0)
    experiment = ExperimentData(assignment, Analysis(redraws=0), graph)
    analyze_metric(experiment, Outcomes(MetricValues(np.sqrt(graph.degree))))


if __name__ == "__main__":
    _tiny_design()
