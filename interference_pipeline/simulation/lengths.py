"""How a design's noise falls as the experiment runs longer."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class NoiseByLength(NamedTuple):
    """The variance after d days is lasting + passing / d.

    Passing noise averages out. Lasting differences, which the baseline does not foresee, never do.
    """

    lasting: float
    passing: float
    longest: int
    """The most days that were measured."""

    @classmethod
    def fit(cls, std_errors: Mapping[int, float]) -> "NoiseByLength | None":
        """Fit the standard errors measured at some lengths in days; None with fewer than two."""
        measured = {days: error for days, error in std_errors.items() if error > 0}
        if len(measured) < 2:
            return None
        days, errors = np.array(list(measured)), np.array(list(measured.values()))
        # Each length counts alike on the log scale, so one outlying week cannot set the curve.
        shares = np.linspace(0, 1, 201)[:, None]
        shapes = shares + (1 - shares) * days.max() / days
        misfit = np.log(errors**2 / shapes)
        best = int(misfit.var(axis=1).argmin())
        level, share = float(np.exp(misfit[best].mean())), float(shares[best, 0])
        return cls(level * share, level * (1 - share) * int(days.max()), int(days.max()))

    def factor(self, days: int, measured_days: int) -> float:
        """What a standard error at `measured_days` is multiplied by at `days`."""
        variances = [self.lasting + self.passing / length for length in (days, measured_days)]
        return float((variances[0] / variances[1]) ** 0.5)
