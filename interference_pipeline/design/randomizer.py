"""The two-level draw: clusters to arms, then clusters or units to variants, within each stratum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from interference_pipeline.arrays import Array, Bools, Ints, offsets, order_by_group, random_stream
from interference_pipeline.design.assignment import Assignment, too_small_cell
from interference_pipeline.design.cells import CLUSTER_ARM, CONTROL, OUTSIDE, TREATMENT, VARIANTS
from interference_pipeline.design.draws import (
    STREAMS,
    Hierarchy,
    Shares,
    draw_into,
    successive_shares,
)
from interference_pipeline.errors import DesignError
from interference_pipeline.spec import Design


@dataclass(frozen=True)
class Randomizer:
    """A procedure that draws assignments. If `arms` are given, only the variants are drawn."""

    cluster: Ints
    stratum: Ints
    shares: Shares
    arms: Ints | None = None
    among: Bools | None = None
    """The clusters that may be drawn, if not all."""
    variants: Sequence[str] = VARIANTS

    @classmethod
    def of(
        cls, cluster: Ints, stratum: Ints, design: Design, among: Bools | None = None
    ) -> "Randomizer":
        """The randomizer that the design's settings describe, on these clusters and strata."""
        share, *further = successive_shares(design)
        treated = np.full((stratum.max() + 1, 2), share)
        bernoulli = design.randomization == "bernoulli"
        shares = Shares(design.sample, design.unit_arm, design.unit_sample, treated, bernoulli)
        shares = shares._replace(further=np.array(further, float))
        return cls(cluster, stratum, shares, among=among, variants=tuple(design.variant_shares))

    @classmethod
    def from_assignment(cls, assignment: Assignment) -> "Randomizer":
        """The randomizer that redraws an experiment's participants as its design drew them.

        Arms stay as they are if the unit arm was thinned, or may have been because the design is
        unknown: other arms would call for outcomes that were never observed.
        """
        if not (assignment.design and assignment.design.unit_sample == 1):
            return cls.within_arms(assignment)
        design = assignment.design.model_copy(update={"sample": 1.0})
        return cls.of(assignment.participants.cluster, assignment.participants.stratum, design)

    @classmethod
    def within_arms(cls, assignment: Assignment) -> "Randomizer":
        """The randomizer that redraws only the participants' variants, at the rates observed."""
        assignment = assignment.participants
        shares = Shares(1.0, 0.5, 1.0, assignment.treated_shares, False)
        return cls(assignment.cluster, assignment.stratum, shares, assignment.arm)

    def assign(self, seed: int) -> Assignment:
        arm, variant = self.draw(self.streams(seed, "assignment", 1))
        return self.assignment(arm[0], variant[0])

    def assignment(self, arm: Ints, variant: Ints) -> Assignment:
        """The assignment that one row of a `draw` stands for."""
        return Assignment(self.cluster, self.stratum, arm, variant, variants=self.variants)

    def pair(self, arm: Ints, variant: Ints, code: int) -> tuple[Ints, Ints]:
        """The arms and the variants of `Assignment.pair`, for many draws at once."""
        if len(self.variants) == 2:
            return arm, variant
        codes = np.full(len(self.variants) + 1, OUTSIDE, np.int8)
        codes[[CONTROL, code]] = CONTROL, TREATMENT
        first_units = self._hierarchy.units[self._hierarchy.cluster_starts[:-1]]
        is_other = (arm == CLUSTER_ARM) & (codes[variant[:, first_units]] == OUTSIDE)
        return np.where(is_other, np.int8(OUTSIDE), arm), codes[variant]

    @staticmethod
    def streams(seed: int, purpose: str, draws: int) -> Array:
        """The random states for so many draws. Each `purpose` gets its own from the seed."""
        return random_stream(seed, purpose).bit_generator.random_raw((draws, len(STREAMS)))

    def draw(self, streams: Array) -> tuple[Ints, Ints]:
        """Arms by draw and cluster, and variants by draw and unit, for each row of `streams`."""
        arm = np.full((len(streams), len(self.stratum)), OUTSIDE, dtype=np.int8)
        variant = np.full((len(streams), len(self.cluster)), OUTSIDE, dtype=np.int8)
        if self.arms is not None:
            arm[:] = self.arms
        draw_into(self._hierarchy, self.shares, streams.copy(), self.arms is None, arm, variant)
        return arm, variant

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        clusters = np.argsort(self.stratum, kind="stable")
        if self.among is not None:
            clusters = clusters[self.among[clusters]]
        return Hierarchy(
            clusters,
            offsets(np.bincount(self.stratum[clusters])),
            order_by_group(self.cluster, len(self.stratum)),
            offsets(np.bincount(self.cluster, minlength=len(self.stratum))),
        )


def assign(
    cluster: Ints, stratum: Ints, design: Design, seed: int, among: Bools | None = None
) -> Assignment:
    """Draw the experiment's assignment, and refuse it if a cell is too small to analyze."""
    assignment = Randomizer.of(cluster, stratum, design, among).assign(seed)
    if problem := too_small_cell(assignment):
        evener = (
            "the weights of `variants` together" if design.variants else "`treated` towards 0.5"
        )
        raise DesignError(
            f"{problem} Use larger clusters or fewer strata, raise `unit_sample`, or move {evener}."
        )
    # A cluster that thinning emptied is not in the experiment, and must not count towards M(s).
    return replace(assignment, design=design).without(~assignment.taking_part)
