"""The regression on exposure in a triggered analysis, where only those who trigger have an effect.

A unit triggers if it reaches the feature, or in the control variant the place where the feature
would be. Every unit stays in the fit, since spillover also reaches those who do not trigger.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from interference_pipeline.arrays import (
    Array,
    Bools,
    Floats,
    random_stream,
    safe_divide,
)
from interference_pipeline.choices import OneWay
from interference_pipeline.inference.global_effect.counterfactuals import Counterfactuals
from interference_pipeline.inference.global_effect.exposure import ExposureDraws
from interference_pipeline.inference.global_effect.exposure_classes import ExposureClasses
from interference_pipeline.inference.global_effect.exposure_model import ExposureModel
from interference_pipeline.inference.global_effect.sample import Sample
from interference_pipeline.networks.features import (
    Feature,
    NetworkExposure,
    along,
    assigned_variant,
)

IMPUTATION_EDGES = (-0.5, 0, 0.15, 0.3, 0.6)
"""The bands of the triggered share of enrolled neighbours, from -1 for a unit without any."""
POOLING_UNITS = 10
"""A band's trigger rate is shrunk to the overall rate as if by so many more units."""


def share_if_triggered(exposure: NetworkExposure) -> Array:
    """The treated share of neighbours for a unit that triggered, and 0 for any other."""
    assert exposure.triggers
    return np.asarray(exposure.triggers.triggered * exposure.share)


def assigned_share(exposure: NetworkExposure) -> Array:
    """The treated share of neighbours, whether or not they triggered."""
    return exposure.assigned.share


@dataclass(frozen=True)
class TriggerModel:
    """The part of a triggered analysis that all metrics share."""

    plain: ExposureModel
    """The model that ignores who triggered."""
    observed: Bools
    """By unit of the network: whether it triggered. Only enrolled units' entries are read."""
    mode: Literal["modelled", "fixed"]

    @cached_property
    def triggered(self) -> Bools:
        """Who triggered; and for units outside the experiment, a draw of who would after a launch.

        Such a unit gets the rate of enrolled units that have a like degree and like neighbours.
        """
        network, is_known = self.plain.network, self.plain.enrolled
        if is_known.all():
            return self.observed
        triggered, known = network.neighbour_sums([self.observed & is_known, is_known])
        share = np.where(known > 0, safe_divide(triggered, known), -1)
        band = np.searchsorted(IMPUTATION_EDGES, share)
        band += (len(IMPUTATION_EDGES) + 1) * np.frexp(network.degree)[1]
        events = np.bincount(band, self.observed & is_known)
        events += POOLING_UNITS * self.observed[is_known].mean()
        rate = events / (np.bincount(band, is_known) + POOLING_UNITS)
        chance = random_stream(self.plain.seed, "triggers outside").random(network.units)
        return np.where(is_known, self.observed, chance < rate[band])

    @cached_property
    def population(self) -> Bools:
        """The units whose triggers are known, which stand for all that an effect is about."""
        return self.plain.averaged & self.plain.randomized.taking_part

    @cached_property
    def redrawn(self) -> ExposureDraws:
        plain = self.plain
        return plain.redrawn.through(plain.network, self.triggered, plain.randomized.others)

    @cached_property
    def at_launch(self) -> ExposureDraws:
        """The exposure if everyone is treated."""
        network = self.plain.network
        return ExposureDraws.at_launch(network).through(network, self.triggered)

    @cached_property
    def classes(self) -> ExposureClasses:
        return ExposureClasses.of(self.at_launch, self.population)

    def sample(self, plain: Sample, direct: dict[str, Feature]) -> Sample:
        """The plain regression's rows, made to follow the triggers, with more `direct` features.

        The last two controls are a unit's own trigger and its neighbours' triggered share.
        """
        features = plain.features
        own, share = features.direct["own"].covariate, features.spillover["share"].covariate
        directions: Sequence[OneWay | None] = features.directions
        if_triggered = {
            along("share if triggered", direction): Feature(share_if_triggered, share, direction)
            for direction in directions or [None]
        }
        features = replace(
            features,
            direct=features.direct | direct,
            spillover=features.spillover | if_triggered,
            trigger_probes={
                "assigned": Feature(assigned_variant, own),
                "assigned share": Feature(assigned_share, share),
            },
        )
        at_launch = self.at_launch.first(np.arange(self.plain.network.units))
        controls = (
            at_launch.variant * plain.covariates[own],
            at_launch.share * plain.covariates[share],
        )
        return replace(
            plain, redrawn=self.redrawn, features=features, controls=[*plain.controls, *controls]
        )


class TriggeredCounterfactuals(Counterfactuals):
    """The features' means if the same units trigger as did in the experiment."""

    def __init__(self, triggers: TriggerModel, sample: Sample) -> None:
        self.triggers = triggers
        super().__init__(triggers.plain, sample)

    @property
    def population(self) -> Bools:
        return self.triggers.population

    @cached_property
    def everyone(self) -> Floats:
        return self._means(self.triggers.at_launch, np.flatnonzero(self.population))

    def sources(self, treated: Bools | None) -> Bools:
        return self.triggers.triggered if treated is None else self.triggers.triggered & treated

    @property
    def _baseline_size(self) -> float:
        return float(self.everyone[self.sample.features.index("share")])

    @property
    def _classes(self) -> ExposureClasses:
        return self.triggers.classes

    def _exposure_under(self, treated: Bools) -> ExposureDraws:
        return super()._exposure_under(treated).through(self.model.network, self.triggers.triggered)
