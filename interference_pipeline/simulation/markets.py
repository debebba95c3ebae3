"""A made-up market, and a model of how its buyers choose, which no estimator assumes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import (
    Bools,
    Floats,
    Ints,
    group_sums,
    offsets,
    random_stream,
    safe_divide,
)
from interference_pipeline.networks.market import Pairs

STRAY_SHARE = 0.2
"""The share of a buyer's rows that lie outside its favourite category."""


def market_rows(units: int, buyers: int, rows: int, seed: int, *, category_size: int = 25) -> Ints:
    """Rows of (unit, buyer), repeats included, with best-sellers, heavy buyers and categories."""
    random = random_stream(seed, "market")
    # Units and buyers hold as many tickets as they are busy, and each row draws one of each.
    tickets = np.ceil(4 * random.lognormal(0, 1, units)).astype(np.int64)
    holder = np.repeat(random.permutation(units).astype(np.int32), tickets)
    boundaries = offsets(tickets)[[*range(0, units, category_size), units]]
    visits = np.ceil(4 * random.lognormal(0, 0.8, buyers)).astype(np.int64)
    buyer = random.choice(np.repeat(np.arange(buyers, dtype=np.int32), visits), rows)
    favourite = np.searchsorted(boundaries, random.integers(len(holder), size=buyers), side="right")
    ticket = random.integers(boundaries[favourite - 1][buyer], boundaries[favourite][buyer])
    is_stray = random.random(rows) < STRAY_SHARE
    ticket[is_stray] = random.integers(len(holder), size=is_stray.sum())
    return np.column_stack([holder[ticket], buyer])


@dataclass(frozen=True)
class Buyers:
    """A multinomial logit model of demand: each buyer prefers its past units by their weight."""

    pairs: Pairs
    visits: float
    """A buyer's visits for each unit of its total weight."""
    buying: float = 0.6
    """The share of visits that end in a purchase, with nobody treated."""
    lift: float = 0.3
    """The relative rise in a treated unit's appeal."""

    def logit(self, treated: Bools) -> Floats:
        """Each unit's expected sales, if a visit ends in one purchase or in none."""
        return self._purchases(self._appeal(treated), self._visits)[0]

    def _purchases(self, appeal: Floats, visits: Floats) -> tuple[Floats, Floats]:
        """The expected purchases, by unit and by pair of a unit and a buyer."""
        outside_option = self.pairs.totals * (1 - self.buying) / self.buying
        rate = safe_divide(visits, outside_option + self._by_buyer(appeal))
        by_pair = appeal * rate[self.pairs.buyers]
        return self._by_unit(by_pair), by_pair

    def _appeal(self, treated: Bools) -> Floats:
        return np.asarray(self.pairs.weights * (1 + self.lift * treated[self._unit]))

    @property
    def _visits(self) -> Floats:
        return self.visits * self.pairs.totals

    def _by_unit(self, values: Floats) -> Floats:
        return group_sums(self._unit, values, len(self.pairs.starts) - 1)

    def _by_buyer(self, values: Floats) -> Floats:
        return group_sums(self.pairs.buyers, values, len(self.pairs.totals))

    @cached_property
    def _unit(self) -> Ints:
        return np.repeat(np.arange(len(self.pairs.starts) - 1), np.diff(self.pairs.starts))
