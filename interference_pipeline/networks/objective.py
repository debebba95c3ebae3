"""The weighted graph on which clustering maximizes ρ_C."""

from typing import NamedTuple

import numpy as np
import scipy

from interference_pipeline.arrays import Floats, Ints, group_sums


class Objective(NamedTuple):
    """A graph in compressed sparse row form, whose nodes are units or groups of them."""

    starts: Ints
    neighbours: Ints
    gains: Floats
    """The edges' weights. Counted once each, the edges inside clusters sum to units × ρ_C."""
    mass: Ints
    """The number of units in each node."""
    volume: Floats
    """Each node's volume of demand, which a market's clusters balance too; empty for a graph."""

    @classmethod
    def from_matrix(
        cls, gains: "scipy.sparse.csr_array", mass: Ints, volume: Floats
    ) -> "Objective":
        neighbours = gains.indices.astype(np.int32, copy=False)
        return cls(gains.indptr.astype(np.int64), neighbours, gains.data, mass, volume)

    def volume_by(self, group: Ints, groups: int = 0) -> Floats:
        """Each group's total volume; or empty, if no volume is balanced."""
        return group_sums(group, self.volume, groups) if len(self.volume) else self.volume

    def coarsened(self, group: Ints) -> "Objective":
        """The objective with one node per group. Edges within a group cannot be cut, so they go."""
        owner, other = np.repeat(group, np.diff(self.starts)), group[self.neighbours]
        between, mass = owner != other, np.bincount(group, self.mass).astype(np.int32)
        links = scipy.sparse.csr_array(
            (self.gains[between], (owner[between], other[between])), shape=(len(mass), len(mass))
        )
        return Objective.from_matrix(links, mass, self.volume_by(group))
