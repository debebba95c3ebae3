"""A first clustering from KaMinPar, which bounds sizes from above only."""

import tempfile
import threading
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from interference_pipeline.arrays import Ints, stream_seed
from interference_pipeline.clustering.bounds import Bounds
from interference_pipeline.networks.objective import Objective

# KaMinPar's seed is global to the process.
_kaminpar_lock = threading.Lock()


def kaminpar_is_installed() -> bool:
    """Whether KaMinPar can be imported. It has no wheels for some platforms."""
    return find_spec("kaminpar") is not None


def multilevel(objective: Objective, bounds: Bounds, seed: int) -> Ints:
    """Each node's cluster by KaMinPar's multilevel partitioning. A cluster may be too small."""
    import kaminpar

    with tempfile.TemporaryDirectory() as folder, _kaminpar_lock:
        file = Path(folder, "graph.parhip")
        write_parhip(objective, file)
        graph = kaminpar.load_graph(str(file), kaminpar.GraphFileFormat.PARHIP)
        kaminpar.reseed(stream_seed(seed, "kaminpar") % 2**31)
        # With more than one thread, KaMinPar does not repeat its result.
        partitioner = kaminpar.KaMinPar(1, kaminpar.fast_context())
        labels = partitioner.compute_partition(graph, [bounds.largest] * bounds.clusters)
    return np.array(labels, dtype=np.int32)


def write_parhip(objective: Objective, file: Path) -> None:
    """Write the graph in ParHIP's binary format, which of KaMinPar's formats loads fastest."""
    nodes, links = len(objective.mass), len(objective.neighbours)
    # Whole-number weights, as fine as KaMinPar's 32-bit sums allow.
    scale = min(1e4, 1e9 / (1 + float(objective.gains.sum(dtype=np.float64))))
    has_masses = objective.mass.max() > 1
    with file.open("wb") as out:
        # 0 says that nodes and edges both have weights, and 2 that only edges do.
        np.array([0 if has_masses else 2, nodes, links], dtype=np.uint64).tofile(out)
        (8 * (objective.starts + 4 + nodes)).astype(np.uint64).tofile(out)
        objective.neighbours.astype(np.uint64).tofile(out)
        if has_masses:
            objective.mass.astype(np.int64).tofile(out)
        np.maximum(1, np.rint(objective.gains * scale)).astype(np.int64).tofile(out)
