"""False alarms where a few hubs hold all the edges, and the exact neighbour test must take over."""

from itertools import repeat

import numpy as np

from benchmarks.common import draws_asked, in_processes, percent, print_table
from interference_pipeline.arrays import random_stream
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.inference.neighbours import neighbour_test
from interference_pipeline.networks.graph import MemoryGraph

UNITS, TREATED = 1000, 0.3


def study(hubs, draws):
    """Every other unit follows one hub, whose followers share a level and a direct effect."""
    hub = np.arange(UNITS) % hubs
    graph = MemoryGraph.from_edges(UNITS, hub[hubs:], np.arange(hubs, UNITS))
    one_stratum = np.zeros(UNITS, np.int8)
    model = Assignment(
        np.arange(UNITS), one_stratum, one_stratum, np.arange(UNITS) < TREATED * UNITS
    )
    scheme, fits = Randomizer.within_arms(model), []
    for number in range(draws):
        random, drawn = random_stream(number, "hubs"), scheme.assign(number)
        y = random.lognormal(size=hubs)[hub] * (1 + drawn.variant) + random.normal(size=UNITS)
        fits.append(neighbour_test(graph, drawn, y, None, number))
    return [
        hubs,
        percent([bool(fit) and fit.exact_p_value is not None for fit in fits]),
        percent([bool(fit) and fit.spillover.p_value <= 0.05 for fit in fits]),
        percent([bool(fit) and fit.p_value <= 0.05 for fit in fits]),
    ]


if __name__ == "__main__":
    draws = draws_asked(__doc__, 10_000)
    print_table(
        f"False alarms in {draws:,} draws",
        ["Hubs", "Exact test used", "Approximation alone", "As reported"],
        in_processes(study, (5, 20, 80, 320), repeat(draws)),
    )
