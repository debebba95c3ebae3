"""Made-up graphs that only the studies and the tests use."""

import numpy as np

from interference_pipeline.arrays import Ints, random_stream


def block_edges(blocks: int, size: int, degree: float, inside: float, seed: int) -> Ints:
    """A block model with unit u in block u // size, and a share of edges `inside` blocks."""
    random = random_stream(seed, "block graph")
    edges = round(blocks * size * degree / 2)
    source = random.integers(blocks * size, size=edges)
    hop = random.integers(1, blocks, size=edges) * (random.random(edges) >= inside)
    target = (source // size + hop) % blocks * size + random.integers(size, size=edges)
    return np.column_stack([source, target])
