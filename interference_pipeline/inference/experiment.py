"""An experiment as the analysis sees it, whether it came from the pipeline or from a table."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from interference_pipeline.arrays import Bools
from interference_pipeline.choices import LaunchTo
from interference_pipeline.design.assignment import Assignment, too_small_cell
from interference_pipeline.design.cells import ARMS, CLUSTER_ARM, TREATMENT, UNIT_ARM
from interference_pipeline.design.contrast import Contrast, expected_contrast
from interference_pipeline.design.randomizer import Randomizer
from interference_pipeline.errors import DesignError
from interference_pipeline.inference.global_effect.exposure import MAX_DRAWS
from interference_pipeline.inference.global_effect.exposure_model import ExposureModel
from interference_pipeline.inference.global_effect.trigger_model import TriggerModel
from interference_pipeline.inference.segmentation import Attribute
from interference_pipeline.networks.base import Network, NetworkKind
from interference_pipeline.networks.kinds import kind_of
from interference_pipeline.spec import Analysis


@dataclass(frozen=True)
class ExperimentData:
    """Everything that the metrics share in the comparison of one variant with the control.

    Raises DesignError if a cell is too small to give a variance.
    """

    assignment: Assignment
    analysis: Analysis = field(default_factory=Analysis)
    network: Network | None = None
    contrast: Contrast | None = None
    """The design's expected contrast on the network, which the tests of spillover need."""
    seed: int = 0
    table_units: Bools | None = None
    """A table's own units, if they are only part of the network."""
    launch_to: LaunchTo | None = None
    """Who could ever be treated, if the user has said."""
    triggered: Bools | None = None
    """By unit: whether it reached the feature, if `analysis.trigger` is to use that."""
    most_draws: int = MAX_DRAWS
    """The most assignments behind the launch effect's variance. A plan makes do with fewer."""
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    """The columns that `analysis.segments` names."""
    newcomers: Assignment | None = None
    """The newcomers of these two variants, if they are analyzed."""
    whole_draw: Assignment | None = None
    """The assignment of all variants, if `assignment` is one of its pairs."""

    @classmethod
    def of_variant(
        cls, draw: Assignment, code: int, analysis: Analysis, network: Network | None, **more: Any
    ) -> Self:
        """The comparison of the variant with this code, at its share of the significance level.

        `more` has any further fields. The contrast is computed if it is not among them.
        """
        settings = analysis.for_one_of(len(draw.variants) - 1)
        # Made first without the contrast, to refuse a draw that has no computable contrast.
        experiment = cls(draw.pair(code), settings, network, whole_draw=draw, **more)
        if experiment.contrast or not network:
            return experiment
        return replace(experiment, contrast=expected_contrast(network, experiment.assignment))

    def __post_init__(self) -> None:
        comparison = self.comparison
        if comparison.arms == [UNIT_ARM] and self.network is None:
            raise DesignError(
                "There is no cluster arm, so there is no Δ′. Mark its rows in a column 'arm', or "
                "give the graph, for the neighbour test."
            )
        if CLUSTER_ARM in comparison.arms:
            if flaw := too_small_cell(comparison):
                raise DesignError(f"{flaw} Merge it with a stratum like it, or use more clusters.")
            return
        for stratum, variant in np.argwhere(comparison.cell_clusters[:, UNIT_ARM] < 2):
            noun = "clusters" if comparison.sizes_by_variant.sum(axis=1).max() > 1 else "units"
            lack = f"fewer than two {noun} with an outcome in {comparison.variants[variant]}"
            if len(comparison.stratum_weights) == 1:
                raise DesignError(
                    f"The table has {lack}, and a variance needs two. Give the whole test."
                )
            raise DesignError(
                f"Stratum {comparison.stratum_name(stratum)} has {lack}. Merge it with a stratum "
                "that was treated at the same rate, or give the strata as a column `cluster_id`."
            )

    @cached_property
    def comparison(self) -> Assignment:
        """The units whose outcomes are compared."""
        return self.assignment.comparison()

    @property
    def variant(self) -> str:
        """The name of the variant that is compared with the control."""
        return self.assignment.variants[TREATMENT]

    @property
    def lead_arm_name(self) -> str:
        """The estimand of the plain difference."""
        return ARMS[self.comparison.lead_arm]

    @property
    def has_both_arms(self) -> bool:
        return len(self.comparison.arms) == 2

    @property
    def has_unit_arm(self) -> bool:
        return UNIT_ARM in self.comparison.arms

    @property
    def deciding_test(self) -> Literal["delta", "combined", "neighbour"]:
        """The test that gives the verdict."""
        return self.analysis.test if self.has_both_arms else "neighbour"

    @property
    def kind(self) -> NetworkKind:
        """The network's kind. An experiment without a network is spoken of as on a graph."""
        return self.network.kind if self.network else kind_of()

    @cached_property
    def randomizer(self) -> Randomizer:
        """Redraws the compared units' assignment, for the randomization test."""
        return Randomizer.from_assignment(self.comparison)

    @cached_property
    def exposure_model(self) -> ExposureModel | None:
        """The part of the launch effect's fit that every metric shares."""
        if not self.network:
            return None
        draws = self.comparison, self.assignment.as_randomized
        launch = self.table_units, self.launch_to
        return ExposureModel(self.network, *draws, self.seed, *launch, self.most_draws)

    @cached_property
    def trigger_model(self) -> TriggerModel | None:
        """The same for a triggered analysis; None if there is to be none."""
        if self.triggered is None or self.analysis.trigger == "off" or not self.exposure_model:
            return None
        return TriggerModel(self.exposure_model, self.triggered, self.analysis.trigger)
