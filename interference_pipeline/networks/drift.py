"""How well clusters hold on days after those that they were made from."""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, dot, random_stream, safe_divide
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.stats import Drift, InteractionCounts

SIGN_DRAWS, SIGNS_ENOUGH = 32, 500_000
MIN_RETAINED = 0.8
UNSEEN = (
    "A detection stands, but spillover along newer ties goes unseen, so the true launch effect may "
    "be much further from the ordinary result than is shown. A longer `graph.days` may help the "
    "next experiment."
)


@dataclass(frozen=True)
class HoldoutGraph:
    """The interactions of later days, among the units of an earlier network.

    Where units have an `importance`, as in a market, a share is pooled over all of their ties.
    Otherwise it is each unit's own share, averaged over the units.
    """

    earlier: Network
    later: Network
    """An edge's weight is the total weight of its interactions, or else their number."""
    totals: Floats
    """Each unit's total of interactions, including those with people outside the network."""
    counts: InteractionCounts

    def drift(self, cluster: Ints) -> Drift:
        """How well these clusters of the earlier network hold in the later interactions."""
        inside = self.later.share_inside(cluster) * self.later.strength
        before = self.earlier.by_importance(self.earlier.share_inside(cluster))
        ends = 2 * (self.counts.weight or self.counts.interactions)
        whole = self._counted.sum() if self._only_among_units else ends
        return Drift(
            **dict(self.counts),
            kept=float(safe_divide(inside.sum(), whole)),
            rho_c=self._mean_share(inside),
            rho_c_before=float(before[self._averaged_before].mean()),
            foreseen=self.exposure_slope(0) if self._is_pooled else None,
        )

    def contrast(self, drift: Drift, clusters: int) -> float:
        """D on the later interactions. People outside the network are never treated, so add 0."""
        elsewhere = self._mean_share(self.later.strength) - drift.rho_c
        return drift.rho_c - elsewhere / (clusters - 1)

    def exposure_slope(self, seed: int) -> float:
        """The slope of the later treated share on the earlier one, if units are drawn one by one.

        The neighbour test sees this fraction of a spillover.
        """
        random, units = random_stream(seed, "drift"), self.later.units
        covariance, variance, averaged = 0.0, 0.0, int(self._averaged_before.sum())
        for _ in range(min(SIGN_DRAWS, 1 + SIGNS_ENOUGH // units)):
            signs = random.choice([-1.0, 1.0], units)
            assumed = self.earlier.neighbour_mean(signs)
            covariance += self._mean_share(assumed * self.later.neighbour_sums([signs])[0])
            variance += dot(assumed, self.earlier.by_importance(assumed)) / averaged
        return float(safe_divide(covariance, variance))

    @property
    def _is_pooled(self) -> bool:
        return self.later.importance is not None

    @property
    def _only_among_units(self) -> bool:
        return self.counts.only_eligible or self._is_pooled

    @property
    def _counted(self) -> Floats:
        return self.later.strength if self._only_among_units else self.totals

    @property
    def _averaged_before(self) -> Bools:
        return np.asarray((self.earlier.degree > 0) | self._is_pooled)

    def _mean_share(self, part: Floats) -> float:
        if self._is_pooled:
            return float(safe_divide(part.sum(), self.later.strength.sum()))
        shares = safe_divide(part, self._counted)
        return float(safe_divide(shares.sum(), int((self._counted > 0).sum())))


def judge_cohesion(opening: str, now: float, before: float, when: str) -> tuple[bool, str]:
    """Whether ρ_C is still near what it was `before`, and a message that compares the two."""
    message = (
        f"{opening} clusters kept {now:.0%} of a typical unit's interactions, against {before:.0%} "
        f"{when}."
    )
    holds = now >= MIN_RETAINED * before
    return holds, message if holds else f"{message} {UNSEEN}"
