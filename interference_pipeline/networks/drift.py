"""How well clusters hold on days after those that they were made from."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, random_stream, safe_divide
from interference_pipeline.networks.market import Market, Network
from interference_pipeline.networks.stats import share_inside
from interference_pipeline.record import Record, omitted_if

SIGN_DRAWS, SIGNS_ENOUGH = 32, 500_000


class InteractionCounts(Record):
    """Some days' interactions: rows between two different people."""

    first_day: dt.date
    last_day: dt.date
    interactions: int
    """Their number."""
    from_strangers: float
    """The share that someone outside the graph started."""
    ties_since: dt.date | None = omitted_if(None)
    """If the rows are ties that last, all from this day on are counted."""
    weight: float | None = None
    """Their total, if they are weighted as the graph's rows are."""
    only_eligible: bool = False
    """Whether those with someone who is not eligible are left out, as they are of the graph."""


class Drift(InteractionCounts):
    kept: float
    """The share that stayed within a cluster."""
    rho_c: float
    """The mean share of a unit's interactions in its own cluster, over the units that had any."""
    rho_c_before: float
    """The same on the graph that was clustered."""
    foreseen: float | None = omitted_if(None)
    """In a market: the slope of a unit's exposure on these days, on that in the earlier log."""
    of_given_clusters: bool = omitted_if(False)
    """On days held out: whether the clusters are the user's own, which may have seen those days."""


@dataclass(frozen=True)
class HoldoutGraph:
    """Interactions after those that made the `earlier` graph, among the same units.

    In a market every share is one of the demand that the graph's own units contest.
    """

    earlier: Network
    graph: Network
    """An edge's weight is that of its interactions, or else their number."""
    totals: Floats
    """The same for each unit, with people outside the graph too."""
    days: InteractionCounts

    def drift(self, cluster: Ints) -> Drift:
        inside = share_inside(self.graph, cluster) * self.graph.strength
        before = self.earlier.by_importance(share_inside(self.earlier, cluster))
        ends = 2 * (self.days.weight or self.days.interactions)
        return Drift(
            **dict(self.days),
            kept=float(
                safe_divide(inside.sum(), self._counted.sum() if self._among_units else ends)
            ),
            rho_c=self._mean_share(inside),
            rho_c_before=float(before[self._counts_before].mean()),
            foreseen=self.slope(0) if isinstance(self.graph, Market) else None,
        )

    def contrast(self, drift: Drift, clusters: int) -> float:
        """D on these interactions. Strangers are never treated, and so add nothing to it."""
        elsewhere = self._mean_share(self.graph.strength) - drift.rho_c
        return drift.rho_c - elsewhere / (clusters - 1)

    def slope(self, seed: int) -> float:
        """Of the treated share of interactions on that of earlier neighbours, if units are drawn.

        The neighbour test sees this much of a spillover.
        """
        random, units, together, alone = random_stream(seed, "drift"), self.graph.units, 0.0, 0.0
        for _ in range(min(SIGN_DRAWS, 1 + SIGNS_ENOUGH // units)):
            signs = random.choice([-1.0, 1.0], units)
            assumed = self.earlier.neighbour_mean(signs)
            together += self._mean_share(assumed * self.graph.neighbour_sums([signs])[0])
            alone += dot(assumed, self.earlier.by_importance(assumed)) / int(
                self._counts_before.sum()
            )
        return float(safe_divide(together, alone))

    @property
    def _counted(self) -> Floats:
        return self.graph.strength if self._among_units else self.totals

    @property
    def _among_units(self) -> bool:
        return self.days.only_eligible or isinstance(self.graph, Market)

    @property
    def _counts_before(self) -> Bools:
        """The units that a mean on the earlier graph is over."""
        return np.asarray((self.earlier.degree > 0) | isinstance(self.earlier, Market))

    def _mean_share(self, part: Floats) -> float:
        if isinstance(self.graph, Market):
            return float(safe_divide(part.sum(), self.graph.strength.sum()))
        return float(
            safe_divide(safe_divide(part, self._counted).sum(), int((self._counted > 0).sum()))
        )
