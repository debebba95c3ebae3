"""Made-up social graphs with communities, from a seed."""

import numpy as np

from interference_pipeline.arrays import Ints, offsets, random_stream


def social_edges(units: int, edges: int, seed: int, *, community_size: int = 200) -> Ints:
    """Rows of (unit, unit), repeats included, with skewed degrees and communities of all sizes.

    A quarter of the edges leave their community. A unit's number says nothing about its place.
    """
    random = random_stream(seed, "social graph")
    sizes = np.ceil(1e3 * random.lognormal(0, 0.6, max(2, units // community_size)))
    starts = np.unique(np.rint(offsets(sizes) / sizes.sum() * units))
    # A unit holds as many tickets as it is popular, and each end of an edge draws one.
    tickets = np.ceil(4 * random.lognormal(0, 0.9, units)).astype(np.int64)
    holder = np.repeat(np.arange(units, dtype=np.int32), tickets)
    boundaries = offsets(tickets)[starts.astype(np.int64)]
    source = np.sort(random.integers(len(holder), size=edges))
    community = np.searchsorted(boundaries, source, side="right")
    target = random.integers(boundaries[community - 1], boundaries[community])
    is_leaving = random.random(edges) < 0.25
    target[is_leaving] = random.integers(len(holder), size=is_leaving.sum())
    unit = random.permutation(units).astype(np.int32)[holder]
    return np.column_stack([unit[source], unit[target]])[random.permutation(edges)]
