"""Other partitioners, called as their documentation advises, with 1% leniency."""

import tempfile
from functools import cache
from pathlib import Path

import kaminpar
import mtkahypar
import numpy as np
import pymetis

from interference_pipeline.clustering.multilevel import write_parhip


def metis(graph, clusters):
    lists = pymetis.CSRAdjacency(graph.whole.starts, graph.whole.neighbours.astype(np.int64))
    found = pymetis.part_graph(
        clusters, lists, options=pymetis.Options(ufactor=10, seed=0), recursive=False
    )
    return np.array(found.vertex_part)


def kaminpar_default(graph, clusters, weighted):
    objective = graph.objective(clusters, 0)
    if not weighted:
        objective = objective._replace(gains=np.full_like(objective.gains, 1e-4))
    with tempfile.TemporaryDirectory() as folder:
        write_parhip(objective, Path(folder, "graph"))
        loaded = kaminpar.load_graph(f"{folder}/graph", kaminpar.GraphFileFormat.PARHIP)
    kaminpar.reseed(0)
    return np.array(
        kaminpar.KaMinPar(1, kaminpar.default_context()).compute_partition(loaded, clusters, 0.01)
    )


@cache
def _mtkahypar():
    return mtkahypar.initialize(2)


def mtkahypar_quality(graph, clusters):
    """On the weights that make the uncut edges add up to ρ_C."""
    context = _mtkahypar().context_from_preset(mtkahypar.PresetType.QUALITY)
    context.set_partitioning_parameters(clusters, 0.01, mtkahypar.Objective.CUT)
    context.logging = False
    mtkahypar.set_seed(0)
    once = graph.whole.owners < graph.whole.neighbours
    edges = list(
        zip(graph.whole.owners[once].tolist(), graph.whole.neighbours[once].tolist(), strict=True)
    )
    weights = (
        np.maximum(1, np.rint(5000 * graph.objective(clusters, 0).gains[once])).astype(int).tolist()
    )
    loaded = _mtkahypar().create_graph(
        context, graph.units, len(edges), edges, [1] * graph.units, weights
    )
    return np.array(loaded.partition(context).get_partition())
