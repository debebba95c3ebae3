"""Small two-sided logs, and their ties worked out the slow and obvious way."""

import numpy as np
import pandas as pd

from interference_pipeline.networks.market import Market, Pairs
from interference_pipeline.networks.stats import Sides
from interference_pipeline.simulation.markets import market_rows

SIDES = Sides(source="listing", via="buyer")
COLUMNS = {"source": "listing", "via": "buyer"}


def made_up(units=1200, buyers=4000, rows=30_000):
    pairs = Pairs.from_rows(units, *market_rows(units, buyers, rows, 0).T, np.ones(rows))
    return Market(pairs, SIDES), pairs


def views(units=600, buyers=600, rows=8000):
    """Both sides' ids are small numbers, so they coincide."""
    return pd.DataFrame(market_rows(units, buyers, rows, 0), columns=["listing", "buyer"])


def folded_by_pandas(log, weight=None):
    """c_ij between listings, with its diagonal."""
    log = log.assign(x=1.0 if weight is None else log[weight], listing=log["listing"].astype(str))
    x = log.pivot_table("x", "buyer", "listing", "sum", fill_value=0).clip(lower=0)
    x = x[x.sum(axis=1) > 0]
    return x.T @ x.div(x.sum(axis=1), axis=0)


def demand_kept(ties, cluster):
    """Among the units that `cluster` has."""
    between = ties.reindex(index=cluster.index, columns=cluster.index, fill_value=0).to_numpy(
        copy=True
    )
    np.fill_diagonal(between, 0)
    return between[np.equal.outer(*[cluster.to_numpy()] * 2)].sum() / between.sum()


def separate_categories(categories, size):
    """A market in which each buyer keeps to one category; and each unit's category."""
    units, random = categories * size, np.random.default_rng(0)
    buyer = random.integers(4 * units, size=30 * units)
    unit = buyer % categories * size + random.integers(size, size=len(buyer))
    market = Market(Pairs.from_rows(units, unit, buyer, np.ones(len(unit))), SIDES)
    return market, (np.arange(units) // size).astype(np.int32)
