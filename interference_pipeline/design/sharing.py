"""A draw on clusters of which some are spoken for: by an earlier phase, or by other experiments."""

from dataclasses import dataclass

import numpy as np

from interference_pipeline.arrays import Bools, Ints
from interference_pipeline.design.assignment import Assignment, assign
from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.design.feasibility import count_strata, fewest_clusters
from interference_pipeline.errors import DesignError, n_of
from interference_pipeline.spec import Design

TO_FREE = (
    "An experiment's clusters are free again once it is retired and not named under `apart_from`."
)


@dataclass(frozen=True)
class Room:
    """What there is to draw from. The masks are by cluster."""

    before: Assignment | None
    """The phase before, whose units all keep their variants."""
    taken: dict[str, Bools]
    """By the experiment that uses them."""
    clusters: int

    @property
    def enrolled(self) -> Bools:
        return self.before.arm != OUTSIDE if self.before else np.zeros(self.clusters, bool)

    @property
    def free(self) -> Bools:
        return np.asarray(~np.any([self.enrolled, *self.taken.values()], axis=0))

    def of_the_free(self, design: Design) -> Design:
        """With `sample`, a share of all clusters, as one of the free ones."""
        if not self.free.any():
            raise DesignError(f"{self.state} {TO_FREE}")
        wanted = design.sample * self.clusters - self.enrolled.sum()
        return design.model_copy(update={"sample": min(1, float(wanted / self.free.sum()))})

    def count_strata(self, design: Design) -> int:
        """For the free clusters."""
        own = self.of_the_free(design)
        if self.free.sum() < fewest_clusters(own):
            raise _too_few(self, design, int(self.free.sum()))
        return count_strata(int(self.free.sum()), own)

    @property
    def state(self) -> str:
        uses = [f"{name} uses {taken.sum():,}" for name, taken in self.taken.items()]
        uses += [f"earlier phases have {self.enrolled.sum():,}"] if self.before else []
        free = f"{self.free.sum():,} of the {self.clusters:,} clusters are free"
        return f"{free}: {', '.join(uses)}."


def assign_in(room: Room, cluster: Ints, stratum: Ints, design: Design, seed: int) -> Assignment:
    """More clusters, up to `sample`. A `sample` of 1 takes all that are free."""
    for name, taken in room.taken.items():
        if both := int((taken & room.enrolled).sum()):
            raise DesignError(
                f"{name} uses {n_of(both, 'cluster')} that this ramp has enrolled, so the two "
                f"cannot be apart. {TO_FREE}"
            )
    # Each stratum's count is rounded, so shares that differ by less than this are the same.
    slack, free = (stratum.max() + 1) / 2, room.free
    wanted = _wanted(room, design, slack)
    arm = room.before.arm.copy() if room.before else np.full(len(stratum), OUTSIDE, np.int8)
    variant = room.before.variant.copy() if room.before else np.full(len(cluster), OUTSIDE, np.int8)
    if not room.before or wanted > (slack if design.sample < 1 else 0):
        own = room.of_the_free(design)
        # Without the strata that have no free cluster.
        strata = np.zeros_like(stratum)
        strata[free] = np.unique(stratum[free], return_inverse=True)[1]
        if (thinnest := np.bincount(strata[free]).min()) < fewest_clusters(own):
            raise _too_few(room, design, int(thinnest))
        new = assign(cluster, strata, own, seed, free)
        arm[free], variant[free[cluster]] = new.arm[free], new.variant[free[cluster]]
    return Assignment(cluster, stratum, arm, variant)


def _wanted(room: Room, design: Design, slack: float) -> float:
    """How many more clusters."""
    enrolled, free = int(room.enrolled.sum()), int(room.free.sum())
    wanted = design.sample * room.clusters - enrolled
    if wanted < -slack:
        raise DesignError(
            f"`sample: {design.sample:g}` would drop units that are enrolled, and a ramp changes "
            f"nobody's variant. {room.state} Set `sample` to {enrolled / room.clusters:.3g} or "
            "more."
        )
    if wanted > free + slack and design.sample < 1:
        lower = "Lower it, or leave it out to take all that are free. " if free else ""
        raise DesignError(
            f"`sample: {design.sample:g}` is a share of all clusters, and only {room.state} "
            f"{lower}{TO_FREE}"
        )
    return min(wanted, free)


def _too_few(room: Room, design: Design, thinnest: int) -> DesignError:
    cure = f"No `sample` gives enough. {TO_FREE}"
    for hundredths in range(int(100 * design.sample) + 1, 101):
        larger = design.model_copy(update={"sample": hundredths / 100})
        if thinnest >= fewest_clusters(room.of_the_free(larger)):
            cure = f"Raise `sample` to {larger.sample:g}."
            break
    return DesignError(
        f"`sample: {design.sample:g}` draws too few new clusters in a stratum to give a variance. "
        f"{room.state} {cure}"
    )
