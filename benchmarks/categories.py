"""The tests and the launch effect in markets whose clusters are their categories."""

from itertools import repeat

import numpy as np

from benchmarks.common import draws_asked, in_processes, percent, print_table
from interference_pipeline.inference.metric_fit import MetricFit
from interference_pipeline.inference.metric_values import MetricValues
from interference_pipeline.inference.outcomes import Outcomes
from interference_pipeline.networks.market import Market, Pairs
from interference_pipeline.networks.stats import Sides
from interference_pipeline.simulation.past import PastDesign, PastExperiment
from interference_pipeline.spec import Analysis, Design

MARKETS = [(14, 0), (26, 0), (60, 0), (60, 0.05), (60, 0.2), (26, 0.4)]
"""The number of categories, and the share of a buyer's rows that stray to any category."""
SIZE = 60


def study(shape, draws):
    """With no effects, and new prices and noise in each draw."""
    (categories, stray), random = shape, np.random.default_rng(0)
    units, rows = categories * SIZE, 30 * categories * SIZE
    buyer, category = (
        random.integers(4 * units, size=rows),
        np.arange(units, dtype=np.int32) // SIZE,
    )
    strays = random.random(rows) < stray
    chosen = np.where(strays, random.integers(categories, size=rows), buyer % categories)
    unit = chosen * SIZE + (SIZE * random.random(rows) ** 2).astype(int)
    market = Market(Pairs.from_rows(units, unit, buyer, np.ones(rows)), Sides(source="a", via="b"))
    found = []
    for draw in range(draws):
        level = random.lognormal(0, 0.5, categories)[category] * market.volume
        sales = level * random.lognormal(0, 0.02, (2, categories))[:, category]
        outcomes = Outcomes(*map(MetricValues, sales + random.normal(0, sales**0.5)))
        past = PastExperiment(market, {"sales": outcomes}, Analysis(), draw)
        fit = MetricFit(PastDesign(past, category, Design()).draw(0), outcomes)
        delta, combined, launch = (
            fit.tests.delta,
            fit.tests.combined,
            fit.launch_effects.launch.effect,
        )
        widths = (
            combined.margin(0.05) / delta.margin(0.05),
            launch.std_error / fit.cluster_effect.std_error,
        )
        found.append([*widths, *(test.p_value <= 0.05 for test in (delta, combined, launch))])
    combined, launch, *alarms = np.array(found).T
    return [
        categories,
        f"{market.cohesion(category).rho_c:.0%}",
        *(
            f"{ratios.mean():.2f} ({np.quantile(ratios, 0.99):.2f})"
            for ratios in (combined, launch)
        ),
        *map(percent, alarms),
    ]


if __name__ == "__main__":
    draws = draws_asked(__doc__, 2000)
    header = ["Categories", "Demand kept", "Combined over Δ′", "Launch over cluster arm"]
    header += ["Δ′ rejects", "Combined rejects", "Launch leaves out 0"]
    rows = in_processes(study, MARKETS, repeat(draws))
    print_table(f"Ratios as the mean (99th percentile) of {draws:,} draws", header, rows)
