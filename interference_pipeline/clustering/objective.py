"""ρ_C as a weighted graph: the gains of the edges inside clusters add up to N·ρ_C."""

from typing import NamedTuple

import numpy as np
import scipy

from interference_pipeline.arrays import Floats, Ints, quotient
from interference_pipeline.graph.adjacency import MemoryGraph, Shard


class Objective(NamedTuple):
    """Nodes are units, or groups of `mass` units that move as one."""

    starts: Ints
    neighbours: Ints
    gains: Floats
    mass: Ints

    @classmethod
    def of(cls, graph: MemoryGraph) -> "Objective":
        """Edge (u, v) gains weight × (1/strength(u) + 1/strength(v))."""
        whole, inverse = graph.whole, quotient(1.0, graph.strength).astype(np.float32)
        gains = np.concatenate(graph.map_shards(_gains_task, inverse))
        if len(whole.weights):
            gains *= whole.weights
        return cls(whole.starts, whole.neighbours, gains, np.ones(graph.units, dtype=np.int32))

    @classmethod
    def from_matrix(cls, gains: "scipy.sparse.csr_array", mass: Ints) -> "Objective":
        return cls(gains.indptr.astype(np.int64), gains.indices.astype(np.int32), gains.data, mass)

    def merged(self, group: Ints) -> "Objective":
        """One node per group. Edges within a group are gained wherever it goes, so they drop."""
        owner, other = np.repeat(group, np.diff(self.starts)), group[self.neighbours]
        between, mass = owner != other, np.bincount(group, self.mass).astype(np.int32)
        links = scipy.sparse.csr_array(
            (self.gains[between], (owner[between], other[between])), shape=(len(mass), len(mass))
        )
        return Objective.from_matrix(links, mass)


def _gains_task(shard: Shard, inverse: Floats) -> Floats:
    return np.repeat(inverse[shard.span], np.diff(shard.starts)) + inverse.take(shard.neighbours)
