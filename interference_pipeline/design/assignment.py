"""Who got which variant, and how that was drawn."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from interference_pipeline.arrays import Bools, Floats, Ints, safe_divide
from interference_pipeline.design.cells import (
    ARMS,
    BOTH_ARMS,
    CLUSTER_ARM,
    CONTROL,
    OUTSIDE,
    TREATMENT,
    UNIT_ARM,
    VARIANTS,
    Arm,
    cell_of,
)
from interference_pipeline.record import Record, omitted_if
from interference_pipeline.spec import Design, in_variant_order


@dataclass(frozen=True)
class Assignment:
    """Each unit's cluster and variant, and each cluster's stratum and arm.

    A unit that takes no part has the variant OUTSIDE, even if its cluster is in the unit arm.
    """

    cluster: Ints
    stratum: Ints
    arm: Ints
    variant: Ints
    design: Design | None = None
    """The settings of the draw; None for an experiment that was run elsewhere."""
    inferred_draw: Literal["within_clusters", "whole_clusters"] | None = None
    """How a table that calls itself an ordinary test was in fact drawn, if not unit by unit.

    With "within_clusters", each cluster was treated at a rate of its own.
    """
    stratum_names: Sequence[str] | None = None
    """The strata's names for users, if not their numbers."""
    unmeasured: Bools | None = None
    """The units that have a variant but no outcome, if there may be any."""
    variants: Sequence[str] = VARIANTS
    """The variants' names by code. The first is the control."""
    others: Ints | None = None
    """In one of the `pairs`: by unit, the code of the further variant that it has, or else 0."""

    def pair(self, variant: int) -> "Assignment":
        """This variant and the control, as an experiment of their own.

        The other variants' units are outside it, and are held fixed when it is redrawn.
        """
        if len(self.variants) == 2:
            return self
        others = np.where(self.taking_part & (self.variant != variant), self.variant, 0)
        codes = np.where(self.variant == variant, TREATMENT, self.variant)
        names = self.variants[CONTROL], self.variants[variant]
        pair = replace(self, variant=codes, variants=names, others=others, design=None)
        return pair.without(others > 0)

    @property
    def pairs(self) -> Iterator["Assignment"]:
        """Each variant's `pair` with the control."""
        return map(self.pair, range(TREATMENT, len(self.variants)))

    def comparison(self, variant: int = TREATMENT) -> "Assignment":
        """The view that the estimators take: the units of the variant's `pair` with an outcome.

        The other units are outside, though their variants still reach their neighbours.
        """
        pair = self.pair(variant)
        if pair.unmeasured is None:
            return pair
        return replace(pair, unmeasured=None).without(pair.unmeasured)

    @cached_property
    def as_randomized(self) -> "Assignment":
        """The same units, in the strata within which their variants were really drawn."""
        if self.inferred_draw != "within_clusters":
            return self
        return replace(self, stratum=np.arange(self.clusters, dtype=np.int32), stratum_names=None)

    @property
    def units(self) -> int:
        return len(self.cluster)

    @property
    def clusters(self) -> int:
        return len(self.arm)

    def stratum_name(self, stratum: int) -> str:
        return self.stratum_names[stratum] if self.stratum_names else str(stratum)

    @cached_property
    def taking_part(self) -> Bools:
        """By unit: whether it is in the experiment."""
        return np.asarray(self.variant != OUTSIDE)

    @cached_property
    def arm_of_unit(self) -> Ints:
        return np.where(self.taking_part, self.arm[self.cluster], OUTSIDE)

    @cached_property
    def stratum_of_unit(self) -> Ints:
        return self.stratum[self.cluster]

    @cached_property
    def arms(self) -> list[int]:
        """The arms that have at least one cluster."""
        return [arm for arm in (UNIT_ARM, CLUSTER_ARM) if (self.arm == arm).any()]

    @property
    def lead_arm(self) -> int:
        """The arm that gives the plain difference: the unit arm, if there is one."""
        return self.arms[0]

    @cached_property
    def stratum_weights(self) -> Floats:
        """Each stratum's share of the clusters, M(s)/M; with a cluster arm alone, of the units."""
        if self.arms == [CLUSTER_ARM]:
            counts = np.bincount(self.stratum_of_unit[self.taking_part])
        else:
            counts = np.bincount(self.stratum[self.arm != OUTSIDE])
        return np.asarray(counts / counts.sum())

    @cached_property
    def cell_of_unit(self) -> Ints:
        """Each participant's cell; see `cells.cell_of`."""
        return cell_of(self.arm_of_unit, self.variant, len(self.variants))

    @cached_property
    def cell_sizes(self) -> Ints:
        """The number of participants, by stratum, arm and variant."""
        return self.count_by_cell(self.taking_part)

    def count_by_cell(self, units: Bools) -> Ints:
        """How many of these participants are in each stratum, arm and variant."""
        shape = len(self.stratum_weights), 2, len(self.variants)
        cell = (math.prod(shape[1:]) * self.stratum_of_unit + self.cell_of_unit)[units]
        return np.bincount(cell, minlength=math.prod(shape)).reshape(-1, *shape[1:])

    @cached_property
    def cell_clusters(self) -> Ints:
        """The number of clusters with a unit in the cell, by stratum, arm and variant."""
        cluster, variant = np.nonzero(self.sizes_by_variant)
        cell = cell_of(2 * self.stratum[cluster] + self.arm[cluster], variant, len(self.variants))
        return np.bincount(cell, minlength=self.cell_sizes.size).reshape(self.cell_sizes.shape)

    @cached_property
    def sizes_by_variant(self) -> Ints:
        """The number of units, by cluster and variant."""
        variants = len(self.variants)
        piece = (variants * self.cluster + self.variant)[self.taking_part]
        return np.bincount(piece, minlength=variants * self.clusters).reshape(-1, variants)

    @cached_property
    def treated_shares(self) -> Floats:
        """By stratum and arm, the treated share of what the arm randomizes: units or clusters."""
        counts = np.stack([self.cell_sizes[:, UNIT_ARM], self.cell_clusters[:, CLUSTER_ARM]], 1)
        return safe_divide(counts[..., TREATMENT], counts.sum(axis=2))

    @property
    def propensity(self) -> Floats:
        """Each unit's probability of treatment, given the arms and `treated_shares`."""
        chance, units = np.zeros(self.units), self.taking_part
        chance[units] = self.treated_shares[self.stratum_of_unit[units], self.arm_of_unit[units]]
        return chance

    def by_whole_clusters(self) -> "Assignment":
        """A supposed unit arm as a cluster arm, because its clusters were drawn whole."""
        arm = np.where(self.arm == OUTSIDE, OUTSIDE, CLUSTER_ARM).astype(np.int8)
        return replace(self, arm=arm, inferred_draw="whole_clusters")

    def unclustered(self) -> "Assignment":
        """The same draw with each unit as its own cluster, so that strata count by their units."""
        units = np.arange(self.units, dtype=np.int32)
        return Assignment(units, self.stratum_of_unit, self.arm_of_unit, self.variant)

    def without(self, units: Bools) -> "Assignment":
        """The assignment with these units outside it, along with any cluster that has no others."""
        variant = np.where(units, OUTSIDE, self.variant).astype(np.int8)
        has_units = np.bincount(self.cluster[variant != OUTSIDE], minlength=self.clusters) > 0
        arm = np.where(has_units, self.arm, OUTSIDE).astype(np.int8)
        return replace(self, arm=arm, variant=variant)

    @cached_property
    def participants(self) -> "Assignment":
        """The assignment of the participants alone, with units and clusters numbered anew."""
        if self.taking_part.all() and (self.arm != OUTSIDE).all():
            return self
        has_units = np.bincount(self.cluster[self.taking_part], minlength=self.clusters) > 0
        cluster = (np.cumsum(has_units) - 1).astype(np.int32)[self.cluster[self.taking_part]]
        stratum, arm = self.stratum[has_units], self.arm[has_units]
        variant = self.variant[self.taking_part]
        renumbered = replace(self, cluster=cluster, stratum=stratum, arm=arm, variant=variant)
        return replace(renumbered, unmeasured=None, others=None)


class CellSizes(Record):
    """The number of units in each arm and variant, over all strata.

    With several variants, treatment stands for all but the control.
    """

    unit_arm_control: int
    unit_arm_treatment: int
    cluster_arm_control: int
    cluster_arm_treatment: int
    outside: int
    variants: dict[str, dict[Arm, int]] = omitted_if({})
    """Each variant's units by arm, if the variants are not `control` and `treatment`."""

    @property
    def by_arm(self) -> dict[Arm, tuple[int, int]]:
        """The sizes of treatment and control, for each arm that has units."""
        sizes: dict[Arm, tuple[int, int]] = {
            "unit": (self.unit_arm_treatment, self.unit_arm_control),
            "cluster": (self.cluster_arm_treatment, self.cluster_arm_control),
        }
        return {arm: cells for arm, cells in sizes.items() if any(cells)}

    @property
    def by_variant(self) -> dict[str, dict[Arm, int]]:
        """Each variant's units in each arm that has any, with the control last."""
        if self.variants:
            return {name: self.variants[name] for name in _control_last(self.variants)}
        names = enumerate(_control_last(VARIANTS))
        return {name: {arm: n[at] for arm, n in self.by_arm.items()} for at, name in names}

    @property
    def has_one_arm(self) -> bool:
        return len(self.by_arm) == 1

    @classmethod
    def of(cls, assignment: Assignment) -> "CellSizes":
        sizes = assignment.cell_sizes.sum(axis=0).tolist()
        variants = {
            name: {BOTH_ARMS[arm]: sizes[arm][code] for arm in assignment.arms}
            for code, name in enumerate(assignment.variants)
        }
        return cls(
            unit_arm_control=sizes[UNIT_ARM][CONTROL],
            unit_arm_treatment=sum(sizes[UNIT_ARM][TREATMENT:]),
            cluster_arm_control=sizes[CLUSTER_ARM][CONTROL],
            cluster_arm_treatment=sum(sizes[CLUSTER_ARM][TREATMENT:]),
            outside=int((~assignment.taking_part).sum()),
            variants={} if tuple(variants) == VARIANTS else variants,
        )


def _control_last(names: Iterable[str]) -> list[str]:
    control, *others = in_variant_order(names)
    return [*others, control]


def too_small_cell(assignment: Assignment) -> str | None:
    """A sentence naming the first cell with fewer than two clusters, if there is one."""
    for stratum, at, variant in np.argwhere(assignment.cell_clusters[:, assignment.arms] < 2):
        arm = assignment.arms[at]
        clusters = assignment.cell_clusters[stratum, arm, variant]
        contents = "a single cluster" if clusters else "no units"
        return (
            f"Stratum {assignment.stratum_name(stratum)} has {contents} in the "
            f"{assignment.variants[variant]} cell of the {ARMS[arm]} arm, and a variance needs two "
            "clusters."
        )
    return None
