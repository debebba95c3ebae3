"""ρ_C as a weighted graph: the gains of the edges inside clusters add up to N·ρ_C."""

from typing import NamedTuple

import numpy as np
import scipy

from interference_pipeline.arrays import Floats, Ints, group_sums, safe_divide
from interference_pipeline.networks.adjacency import MemoryGraph, Shard


class Objective(NamedTuple):
    """Nodes are units, or groups of `mass` units that move as one."""

    starts: Ints
    neighbours: Ints
    gains: Floats
    mass: Ints
    volume: Floats
    """Empty, except in a market, where clusters balance it too. A unit's is 1 on average."""

    @classmethod
    def of(cls, graph: MemoryGraph) -> "Objective":
        """Edge (u, v) gains weight × (1/strength(u) + 1/strength(v))."""
        whole, inverse = graph.whole, safe_divide(1.0, graph.strength).astype(np.float32)
        gains = np.concatenate(graph.map_shards(_gains_task, inverse))
        if len(whole.weights):
            gains *= whole.weights
        mass = np.ones(graph.units, dtype=np.int32)
        return cls(whole.starts, whole.neighbours, gains, mass, np.empty(0))

    @classmethod
    def from_matrix(
        cls, gains: "scipy.sparse.csr_array", mass: Ints, volume: Floats
    ) -> "Objective":
        neighbours = gains.indices.astype(np.int32, copy=False)
        return cls(gains.indptr.astype(np.int64), neighbours, gains.data, mass, volume)

    def volume_by(self, group: Ints, groups: int = 0) -> Floats:
        return group_sums(group, self.volume, groups) if len(self.volume) else self.volume

    def merged(self, group: Ints) -> "Objective":
        """One node per group. Edges within a group are gained wherever it goes, so they drop."""
        owner, other = np.repeat(group, np.diff(self.starts)), group[self.neighbours]
        between, mass = owner != other, np.bincount(group, self.mass).astype(np.int32)
        links = scipy.sparse.csr_array(
            (self.gains[between], (owner[between], other[between])), shape=(len(mass), len(mass))
        )
        return Objective.from_matrix(links, mass, self.volume_by(group))


def _gains_task(shard: Shard, inverse: Floats) -> Floats:
    return np.repeat(inverse[shard.span], np.diff(shard.starts)) + inverse.take(shard.neighbours)
