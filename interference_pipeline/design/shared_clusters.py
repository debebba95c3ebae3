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

HOW_TO_FREE = (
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
        """The clusters that the ramp's earlier phases have."""
        return self.before.arm != OUTSIDE if self.before else np.zeros(self.clusters, bool)

    @property
    def free(self) -> Bools:
        return np.asarray(~np.any([self.enrolled, *self.taken.values()], axis=0))

    def design_for_free(self, design: Design) -> Design:
        """The design with `sample` as a share of the free clusters, rather than of all."""
        if not self.free.any():
            raise DesignError(f"{self.summary} {HOW_TO_FREE}")
        to_add = design.sample * self.clusters - self.enrolled.sum()
        return design.model_copy(update={"sample": min(1, float(to_add / self.free.sum()))})

    def count_strata(self, design: Design) -> int:
        """The number of strata for the free clusters."""
        free_design = self.design_for_free(design)
        if self.free.sum() < fewest_clusters(free_design):
            raise _too_few_error(self, design, int(self.free.sum()))
        return count_strata(int(self.free.sum()), free_design)

    @property
    def summary(self) -> str:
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
        if overlap := int((taken & available.enrolled).sum()):
            raise DesignError(
                f"{name} uses {n_of(overlap, 'cluster')} that this ramp has enrolled, so the two "
                f"cannot be apart. {HOW_TO_FREE}"
            )
    # Each stratum's count is rounded, so shares that differ by less than this are the same.
    slack, free = (stratum.max() + 1) / 2, available.free
    to_add = _clusters_to_add(available, design, slack)
    arm: Ints = np.full(len(stratum), OUTSIDE, np.int8)
    variant: Ints = np.full(len(cluster), OUTSIDE, np.int8)
    if available.before:
        arm, variant = available.before.arm.copy(), available.before.variant.copy()
    if not available.before or to_add > (slack if design.sample < 1 else 0):
        free_design = available.design_for_free(design)
        # Renumber the strata, leaving out those that have no free cluster.
        strata = np.zeros_like(stratum)
        strata[free] = np.unique(stratum[free], return_inverse=True)[1]
        if (fewest_free := np.bincount(strata[free]).min()) < fewest_clusters(free_design):
            raise _too_few_error(available, design, int(fewest_free))
        draw = assign(cluster, strata, free_design, seed, free)
        arm[free], variant[free[cluster]] = draw.arm[free], draw.variant[free[cluster]]
    return Assignment(cluster, stratum, arm, variant, variants=tuple(design.variant_shares))


def _clusters_to_add(available: AvailableClusters, design: Design, slack: float) -> float:
    """The number of clusters to enrol. Raises DesignError if `sample` cannot be met."""
    enrolled, free = int(available.enrolled.sum()), int(available.free.sum())
    to_add = design.sample * available.clusters - enrolled
    if to_add < -slack:
        raise DesignError(
            f"`sample: {design.sample:g}` would drop units that are enrolled, and a ramp changes "
            f"nobody's variant. {available.summary} Set `sample` to "
            f"{enrolled / available.clusters:.3g} or more."
        )
    if to_add > free + slack and design.sample < 1:
        advice = "Lower it, or leave it out to take all that are free. " if free else ""
        raise DesignError(
            f"`sample: {design.sample:g}` is a share of all clusters, and only {available.summary} "
            f"{advice}{HOW_TO_FREE}"
        )
    return min(to_add, free)


def _too_few_error(available: AvailableClusters, design: Design, fewest_free: int) -> DesignError:
    """The error for a stratum with too few free clusters, naming a `sample` that would work."""
    cure = f"No `sample` gives enough. {HOW_TO_FREE}"
    for hundredths in range(int(100 * design.sample) + 1, 101):
        candidate = design.model_copy(update={"sample": hundredths / 100})
        if fewest_free >= fewest_clusters(available.design_for_free(candidate)):
            cure = f"Raise `sample` to {candidate.sample:g}."
            break
    return DesignError(
        f"`sample: {design.sample:g}` draws too few new clusters in a stratum to give a variance. "
        f"{available.summary} {cure}"
    )
