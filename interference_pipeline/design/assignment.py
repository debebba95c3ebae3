"""The two-level draw: clusters to arms, then clusters or units to variants, within each stratum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    listed_by,
    offsets,
    quotient,
    stream,
)
from interference_pipeline.design.cells import (
    ARMS,
    CLUSTER_ARM,
    CONTROL,
    OUTSIDE,
    TREATMENT,
    UNIT_ARM,
    VARIANTS,
    Arm,
)
from interference_pipeline.design.draws import STREAMS, Hierarchy, Shares, draw_into
from interference_pipeline.errors import DesignError
from interference_pipeline.record import Record
from interference_pipeline.spec import Design


@dataclass(frozen=True)
class Assignment:
    """`cluster` and `variant` have an entry per unit; `stratum` and `arm` have one per cluster.

    A unit that takes no part has the variant OUTSIDE, even if its cluster is in the unit arm.
    """

    cluster: Ints
    stratum: Ints
    arm: Ints
    variant: Ints

    @cached_property
    def taking_part(self) -> Bools:
        return np.asarray(self.variant != OUTSIDE)

    @cached_property
    def arm_of_unit(self) -> Ints:
        return np.where(self.taking_part, self.arm[self.cluster], OUTSIDE)

    @cached_property
    def stratum_of_unit(self) -> Ints:
        return self.stratum[self.cluster]

    @cached_property
    def arms(self) -> list[int]:
        """Those that it has."""
        return [arm for arm in (UNIT_ARM, CLUSTER_ARM) if (self.arm == arm).any()]

    @property
    def lead_arm(self) -> int:
        """The one whose plain difference a launch is set against: the unit arm, if there is one."""
        return self.arms[0]

    @cached_property
    def stratum_weights(self) -> Floats:
        """M(s)/M, counting the clusters in the experiment. A cluster arm alone counts its units."""
        if self.arms == [CLUSTER_ARM]:
            inside = np.bincount(self.stratum_of_unit[self.taking_part])
        else:
            inside = np.bincount(self.stratum[self.arm != OUTSIDE])
        return np.asarray(inside / inside.sum())

    @cached_property
    def arm_and_variant(self) -> Ints:
        """2 × arm + variant, for each unit that takes part."""
        return 2 * self.arm_of_unit + self.variant

    @cached_property
    def cell_sizes(self) -> Ints:
        return self.count_by_cell(self.taking_part)

    def count_by_cell(self, units: Bools) -> Ints:
        """How many of these participants are in each stratum, arm and variant."""
        cell = (4 * self.stratum_of_unit + self.arm_and_variant)[units]
        return np.bincount(cell, minlength=4 * len(self.stratum_weights)).reshape(-1, 2, 2)

    @cached_property
    def cell_clusters(self) -> Ints:
        """Clusters that have a unit in the cell, by stratum, arm and variant."""
        cluster, variant = np.nonzero(self.by_variant)
        cell = 4 * self.stratum[cluster] + 2 * self.arm[cluster] + variant
        return np.bincount(cell, minlength=self.cell_sizes.size).reshape(-1, 2, 2)

    @cached_property
    def by_variant(self) -> Ints:
        """Each cluster's units, by variant."""
        piece = (2 * self.cluster + self.variant)[self.taking_part]
        return np.bincount(piece, minlength=2 * len(self.arm)).reshape(-1, 2)

    @cached_property
    def treated_shares(self) -> Floats:
        """By stratum and arm: of the unit arm's units, and of the cluster arm's clusters."""
        counts = np.stack([self.cell_sizes[:, UNIT_ARM], self.cell_clusters[:, CLUSTER_ARM]], 1)
        return quotient(counts[..., TREATMENT], counts.sum(axis=2))

    @property
    def chance(self) -> Floats:
        """Each unit's chance of treatment, given the arms and those shares."""
        chance, part = np.zeros(len(self.cluster)), self.taking_part
        chance[part] = self.treated_shares[self.stratum_of_unit[part], self.arm_of_unit[part]]
        return chance

    def within_clusters(self) -> "Assignment":
        """A unit arm whose clusters were each treated at a rate of its own."""
        return replace(self, stratum=np.arange(len(self.arm), dtype=np.int32))

    def by_whole_clusters(self) -> "Assignment":
        """A supposed unit arm whose clusters were drawn whole."""
        arm = np.where(self.arm == OUTSIDE, OUTSIDE, CLUSTER_ARM).astype(np.int8)
        return replace(self, arm=arm)

    def unclustered(self) -> "Assignment":
        """With each unit a cluster of its own, so that strata count by their units."""
        units = np.arange(len(self.cluster), dtype=np.int32)
        return Assignment(units, self.stratum_of_unit, self.arm_of_unit, self.variant)

    def without(self, units: Bools) -> "Assignment":
        """These units take no part, and nor does a cluster that has no others."""
        variant = np.where(units, OUTSIDE, self.variant).astype(np.int8)
        filled = np.bincount(self.cluster[variant != OUTSIDE], minlength=len(self.arm)) > 0
        return replace(
            self, arm=np.where(filled, self.arm, OUTSIDE).astype(np.int8), variant=variant
        )

    @cached_property
    def participants(self) -> "Assignment":
        """Without the units and clusters that take no part."""
        if self.taking_part.all() and (self.arm != OUTSIDE).all():
            return self
        present = np.bincount(self.cluster[self.taking_part], minlength=len(self.arm)) > 0
        renumbered = (np.cumsum(present) - 1).astype(np.int32)[self.cluster[self.taking_part]]
        return Assignment(
            renumbered, self.stratum[present], self.arm[present], self.variant[self.taking_part]
        )


class CellSizes(Record):
    """Units, over all strata."""

    unit_arm_control: int
    unit_arm_treatment: int
    cluster_arm_control: int
    cluster_arm_treatment: int
    outside: int

    @property
    def by_arm(self) -> dict[Arm, tuple[int, int]]:
        """Treatment and control, for each arm that there is."""
        sizes: dict[Arm, tuple[int, int]] = {
            "unit": (self.unit_arm_treatment, self.unit_arm_control),
            "cluster": (self.cluster_arm_treatment, self.cluster_arm_control),
        }
        return {arm: cells for arm, cells in sizes.items() if any(cells)}

    @property
    def has_one_arm(self) -> bool:
        return len(self.by_arm) == 1

    @classmethod
    def of(cls, drawn: Assignment) -> "CellSizes":
        sizes = drawn.cell_sizes.sum(axis=0).tolist()
        return cls(
            unit_arm_control=sizes[UNIT_ARM][CONTROL],
            unit_arm_treatment=sizes[UNIT_ARM][TREATMENT],
            cluster_arm_control=sizes[CLUSTER_ARM][CONTROL],
            cluster_arm_treatment=sizes[CLUSTER_ARM][TREATMENT],
            outside=int((~drawn.taking_part).sum()),
        )


@dataclass(frozen=True)
class Scheme:
    """A way to draw assignments. Given `arms`, it draws only the variants."""

    cluster: Ints
    stratum: Ints
    shares: Shares
    arms: Ints | None = None
    among: Bools | None = None
    """The clusters that may be drawn, if not all."""

    @classmethod
    def of(
        cls, cluster: Ints, stratum: Ints, design: Design, among: Bools | None = None
    ) -> "Scheme":
        treated = np.full((stratum.max() + 1, 2), design.treated)
        bernoulli = design.randomization == "bernoulli"
        shares = Shares(design.sample, design.unit_arm, design.unit_sample, treated, bernoulli)
        return cls(cluster, stratum, shares, among=among)

    @classmethod
    def behind(cls, drawn: Assignment, design: Design | None) -> "Scheme":
        """The scheme that redraws an experiment's participants.

        Arms stay as they are if the unit arm was thinned, or may have been for all we know:
        other arms would call for outcomes that were never observed.
        """
        drawn = drawn.participants
        if design and design.unit_sample == 1:
            return cls.of(drawn.cluster, drawn.stratum, design.model_copy(update={"sample": 1.0}))
        shares = Shares(1.0, 0.5, 1.0, drawn.treated_shares, False)
        return cls(drawn.cluster, drawn.stratum, shares, drawn.arm)

    def assign(self, seed: int) -> Assignment:
        arm, variant = self.draw(self.streams(seed, "assignment", 1))
        return Assignment(self.cluster, self.stratum, arm[0], variant[0])

    @staticmethod
    def streams(seed: int, purpose: str, draws: int) -> Array:
        return stream(seed, purpose).bit_generator.random_raw((draws, len(STREAMS)))

    def draw(self, streams: Array) -> tuple[Ints, Ints]:
        """Arms by draw and cluster, and variants by draw and unit, for each row of `streams`."""
        arm = np.full((len(streams), len(self.stratum)), OUTSIDE, dtype=np.int8)
        variant = np.full((len(streams), len(self.cluster)), OUTSIDE, dtype=np.int8)
        if self.arms is not None:
            arm[:] = self.arms
        draw_into(self._nesting, self.shares, streams.copy(), self.arms is None, arm, variant)
        return arm, variant

    @cached_property
    def _nesting(self) -> Hierarchy:
        listed = np.argsort(self.stratum, kind="stable")
        if self.among is not None:
            listed = listed[self.among[listed]]
        return Hierarchy(
            listed,
            offsets(np.bincount(self.stratum[listed])),
            listed_by(self.cluster, len(self.stratum)),
            offsets(np.bincount(self.cluster, minlength=len(self.stratum))),
        )


def assign(
    cluster: Ints, stratum: Ints, design: Design, seed: int, among: Bools | None = None
) -> Assignment:
    """The experiment's assignment, refused if a cell is too thin to analyze."""
    drawn = Scheme.of(cluster, stratum, design, among).assign(seed)
    if thin := thin_cell(drawn):
        raise DesignError(
            f"{thin} Use larger clusters or fewer strata, raise `unit_sample`, or move `treated` "
            "towards 0.5."
        )
    # A cluster that thinning emptied is not in the experiment, and must not count towards M(s).
    return drawn.without(~drawn.taking_part)


def thin_cell(drawn: Assignment, strata: Sequence[str] | None = None) -> str | None:
    """A sentence naming the first cell with fewer than two clusters, if there is one."""
    for stratum, at, variant in np.argwhere(drawn.cell_clusters[:, drawn.arms] < 2):
        arm = drawn.arms[at]
        found = "a single cluster" if drawn.cell_clusters[stratum, arm, variant] else "no units"
        return (
            f"Stratum {stratum if strata is None else strata[stratum]} has {found} in the "
            f"{VARIANTS[variant]} cell of the {ARMS[arm]} arm, and a variance needs two clusters."
        )
    return None
