"""Drawing an assignment when an earlier phase or other experiments already use some clusters."""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools, Ints
from interference_pipeline.design.assignment import Assignment
from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.design.feasibility import count_strata, fewest_clusters
from interference_pipeline.design.randomizer import assign
from interference_pipeline.errors import DesignError, n_of
from interference_pipeline.spec import Design

TO_FREE = (
    "An experiment's clusters are free again once it is retired and not named under `apart_from`."
)


@dataclass(frozen=True)
class AvailableClusters:
    """Which clusters a new draw may use. Each mask has an entry per cluster."""

    before: Assignment | None
    """The assignment of the ramp's previous phase, whose units all keep their variants."""
    taken: dict[str, Bools]
    """The clusters that each other experiment uses, by its name."""
    clusters: int

    @property
    def enrolled(self) -> Bools:
        return self.before.arm != OUTSIDE if self.before else np.zeros(self.clusters, bool)

    @property
    def free(self) -> Bools:
        return np.asarray(~np.any([self.enrolled, *self.taken.values()], axis=0))

    def design_for_free(self, design: Design) -> Design:
        """The design with `sample` turned from a share of all clusters into one of the
        free ones.
        """
        if not self.free.any():
            raise DesignError(f"{self.state} {TO_FREE}")
        wanted = design.sample * self.clusters - self.enrolled.sum()
        return design.model_copy(update={"sample": min(1, float(wanted / self.free.sum()))})

    def count_strata(self, design: Design) -> int:
        """The number of strata for the free clusters."""
        own = self.design_for_free(design)
        if self.free.sum() < fewest_clusters(own):
            raise _too_few(self, design, int(self.free.sum()))
        return count_strata(int(self.free.sum()), own)

    @property
    def state(self) -> str:
        """A sentence that says how many clusters are free, and who has the others."""
        uses = [f"{name} uses {taken.sum():,}" for name, taken in self.taken.items()]
        uses += [f"earlier phases have {self.enrolled.sum():,}"] if self.before else []
        free = f"{self.free.sum():,} of the {self.clusters:,} clusters are free"
        return f"{free}: {', '.join(uses)}."


def assign_available(
    available: AvailableClusters, cluster: Ints, stratum: Ints, design: Design, seed: int
) -> Assignment:
    """Enrol free clusters until `sample` is reached. A `sample` of 1 takes all that are free."""
    for name, taken in available.taken.items():
        if both := int((taken & available.enrolled).sum()):
            raise DesignError(
                f"{name} uses {n_of(both, 'cluster')} that this ramp has enrolled, so the two "
                f"cannot be apart. {TO_FREE}"
            )
    # Each stratum's count is rounded, so shares that differ by less than this are the same.
    slack, free = (stratum.max() + 1) / 2, available.free
    wanted = _wanted(available, design, slack)
    arm = (
        available.before.arm.copy() if available.before else np.full(len(stratum), OUTSIDE, np.int8)
    )
    variant = (
        available.before.variant.copy()
        if available.before
        else np.full(len(cluster), OUTSIDE, np.int8)
    )
    if not available.before or wanted > (slack if design.sample < 1 else 0):
        own = available.design_for_free(design)
        # Without the strata that have no free cluster.
        strata = np.zeros_like(stratum)
        strata[free] = np.unique(stratum[free], return_inverse=True)[1]
        if (thinnest := np.bincount(strata[free]).min()) < fewest_clusters(own):
            raise _too_few(available, design, int(thinnest))
        new = assign(cluster, strata, own, seed, free)
        arm[free], variant[free[cluster]] = new.arm[free], new.variant[free[cluster]]
    return Assignment(cluster, stratum, arm, variant)


def _wanted(available: AvailableClusters, design: Design, slack: float) -> float:
    """The number of clusters to add."""
    enrolled, free = int(available.enrolled.sum()), int(available.free.sum())
    wanted = design.sample * available.clusters - enrolled
    if wanted < -slack:
        raise DesignError(
            f"`sample: {design.sample:g}` would drop units that are enrolled, and a ramp changes "
            f"nobody's variant. {available.state} Set `sample` to "
            f"{enrolled / available.clusters:.3g} or more."
        )
    if wanted > free + slack and design.sample < 1:
        lower = "Lower it, or leave it out to take all that are free. " if free else ""
        raise DesignError(
            f"`sample: {design.sample:g}` is a share of all clusters, and only {available.state} "
            f"{lower}{TO_FREE}"
        )
    return min(wanted, free)


def _too_few(available: AvailableClusters, design: Design, thinnest: int) -> DesignError:
    cure = f"No `sample` gives enough. {TO_FREE}"
    for hundredths in range(int(100 * design.sample) + 1, 101):
        larger = design.model_copy(update={"sample": hundredths / 100})
        if thinnest >= fewest_clusters(available.design_for_free(larger)):
            cure = f"Raise `sample` to {larger.sample:g}."
            break
    return DesignError(
        f"`sample: {design.sample:g}` draws too few new clusters in a stratum to give a variance. "
        f"{available.state} {cure}"
    )
