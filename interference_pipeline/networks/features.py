"""The terms of the model of spillover. Each is a function of exposure, times a covariate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints

SHARE_SCALE = 2**16 - 1
"""A share is stored as so many parts of a whole, in a quarter of a float's memory."""
Pattern = Literal[
    "straight",
    "treated_pairs",
    "untreated_only",
    "differs_by_variant",
    "grows_with_friends",
    "saturates",
    "tips",
    "grows_with_baseline",
    "from_popular_friends",
]
"""A shape of spillover that the report can name."""


class Triggers(NamedTuple):
    """Whether each unit triggered (reached the feature), and its exposure regardless of that."""

    triggered: Array
    variant: Array
    share: Array


class NetworkExposure(NamedTuple):
    """How far treatment has reached each unit. Every `Form` is 0 if nobody is treated."""

    variant: Array
    """z: 1 if the unit itself is treated."""
    share: Array
    """s: the treated share of the unit's neighbours."""
    degree_weighted_share: Array
    """The treated share, with each neighbour weighted by the square root of its degree."""
    two_step_share: Array
    """The mean of s over the unit's neighbours."""
    degree: Array
    triggers: "Triggers | None" = None
    """Given in a triggered analysis, where the fields above count only those who triggered."""

    @property
    def assigned(self) -> "NetworkExposure | Triggers":
        """The `variant` and the `share` by the assignment alone, whoever triggered."""
        return self.triggers or self

    @property
    def connected(self) -> Bools:
        return np.asarray(self.degree > 0)


Covariates = Mapping[str, Floats]
"""What is known of each unit before the draw, by name, on a scale of about 1."""
Form = Callable[[NetworkExposure], Array]
"""A function of exposure, such as "any neighbour is treated"."""


def own_variant(exposure: NetworkExposure) -> Array:
    """z: the unit's own variant."""
    return exposure.variant


def assigned_variant(exposure: NetworkExposure) -> Array:
    """The unit's own variant, even if it never triggered."""
    return exposure.assigned.variant


def share(exposure: NetworkExposure) -> Array:
    return exposure.share


def pairs(exposure: NetworkExposure) -> Array:
    """z·s: the treated share of neighbours for a treated unit, and 0 for an untreated one."""
    return np.asarray(exposure.variant * exposure.share)


class Feature(NamedTuple):
    """One term of the model: a function of exposure, times the covariate of this name."""

    form: Form
    covariate: str = "one"


@dataclass(frozen=True)
class FeatureSet:
    """The features that are fitted on one kind of network, by name."""

    direct: dict[str, Feature]
    """Features of every model, so that a direct effect which varies is not taken for spillover."""
    spillover: dict[str, Feature]
    """Each subset of these features is one model. The first is the plain treated share."""
    probes: dict[str, Feature]
    """Features of no model. If one explains the residuals, the fit has failed."""
    expects_spillover: bool
    """Whether the plain share is all but sure to be in the model."""
    patterns: tuple[Pattern, ...]
    """The departures from a straight line that these features can show, in the report's order."""
    share_prior_width: float = 1
    """How many times as wide as usual the plain share's prior is."""
    trigger_probes: dict[str, Feature] = field(default_factory=dict)
    """In a triggered analysis: probes for an effect of units that did not trigger."""

    @cached_property
    def modelled(self) -> dict[str, Feature]:
        """The features that some model has: all but the probes."""
        return self.direct | self.spillover

    @cached_property
    def all(self) -> dict[str, Feature]:
        """Every feature, and a last one that gives the covariance with the plain difference."""
        # Without a trigger the two forms are equal, and a second form would cost a further pass.
        variant = assigned_variant if self.trigger_probes else own_variant
        probes = self.probes | self.trigger_probes
        return self.modelled | probes | {"lead arm": Feature(variant, "lead arm")}

    @cached_property
    def forms(self) -> list[Form]:
        """The features' distinct forms, so that each is computed only once."""
        return list(dict.fromkeys(feature.form for feature in self.all.values()))

    def index(self, name: str) -> int:
        """The feature's position in `all`."""
        return list(self.all).index(name)


class FitInputs(NamedTuple):
    """What the experiment and one metric contribute to the fit's regressors."""

    measured: Bools
    """By unit of the network: whether it has an outcome."""
    averaged: Bools
    """By unit of the network: whether the unit counts in the mean that defines an effect."""
    variant: Ints
    """By measured unit, as are `values`, `magnitude` and `magnitude_before`."""
    values: Floats
    magnitude: Floats
    """The metric's size in each unit: its value, or a ratio's denominator."""
    magnitude_before: Floats | None
    design: Covariates
    """The covariates that follow from the draw. From here on, arrays are by unit of the network."""
    baselines: list[Floats]
    """The standardized baseline, if there is one, and then a ratio's baseline denominator."""
    stratum_means: Floats | None
    """The standardized outcome's mean in the unit's stratum, if there are several strata."""


class Regressors(NamedTuple):
    """What the fit knows of each unit of the network, apart from its exposure."""

    covariates: Covariates
    """The factors that multiply the forms. A covariate "size" also scales a unit's residual."""
    controls: list[Floats]
    """The control variables, which predict the outcome without treatment, as in CUPED."""
    wls_weights: Floats | None = None
    """What each unit's row is multiplied by, for weighted least squares."""
