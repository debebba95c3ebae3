"""Further ways for a made-up market's buyers to choose. No estimator assumes any of them."""

import numpy as np

from interference_pipeline.arrays import Bools, Floats, safe_divide
from interference_pipeline.simulation.markets import Buyers


class VariedBuyers(Buyers):
    def without_competition(self, treated: Bools) -> Floats:
        """The same, if each unit is bought or not for its own sake."""
        return self._by_unit(self.visits * self.buying * self._appeal(treated))

    def limited_stock(self, treated: Bools, stock: Floats, retries: int = 0) -> Floats:
        """As `logit`, until a unit is sold out. Who finds it so chooses again, so many times."""
        appeal, visits = self._appeal(treated), self._visits
        sold, available = np.zeros(len(stock)), np.ones(len(stock))
        for _ in range(1 + retries):
            wanted, by_pair = self._purchases(appeal * available[self._unit], visits)
            served = np.minimum(1, safe_divide(stock - sold, wanted))
            sold += served * wanted
            available *= served == 1
            visits = self._by_buyer(by_pair * (1 - served[self._unit]))
        return sold
