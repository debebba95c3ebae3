"""The terms of the model of spillover. Each is a function of exposure, times a covariate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Bools, Floats, Ints
from interference_pipeline.choices import OneWay

SHARE_SCALE = 2**16 - 1
"""A share is stored as so many parts of a whole, in a quarter of a float's memory."""
ALONG = ", if "
POOLED = f"{ALONG}variants count alike"
"""What ends the name of a feature in which neighbours of any variant but the control count."""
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
    directions: Mapping[OneWay, "NetworkExposure"] = MappingProxyType({})
    """The exposure along each of the network's other `directions`."""
    others: Array | float = 0
    """The share of the unit's neighbours that have a variant which is not being compared."""

    def along(self, direction: OneWay | None) -> "NetworkExposure":
        """The exposure along one of the other directions; with None, this exposure."""
        return self.directions[direction] if direction else self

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


@cache
def _with_others(form: Form) -> Form:
    """The form, with the other variants' neighbours counted as treated."""
    return lambda exposure: form(exposure._replace(share=exposure.share + exposure.others))


class Feature(NamedTuple):
    """One term of the model: a function of exposure, times the covariate of this name."""

    form: Form
    covariate: str = "one"
    direction: OneWay | None = None
    """Which of the network's other `directions` the exposure is measured along, if any."""

    def of(self, exposure: NetworkExposure) -> Array:
        """The values of the form, before the covariate multiplies them."""
        return self.form(exposure.along(self.direction))

    @property
    def bare(self) -> "Feature":
        """The feature without its covariate."""
        return Feature(self.form, direction=self.direction)


def along(name: str, direction: OneWay | None) -> str:
    """The name of a feature or a covariate that is measured along another direction."""
    return f"{name}{ALONG}{direction}" if direction else name


def shape_name(name: str) -> str:
    """A feature's name without its direction."""
    return name.partition(ALONG)[0]


@dataclass(frozen=True)
class FeatureSet:
    """The features that are fitted on one kind of network, by name."""

    direct: dict[str, Feature]
    """Features of every model, so that a direct effect which varies is not taken for spillover."""
    spillover: dict[str, Feature]
    """The features that models choose among; see `families`. The first is the plain share."""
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
    direction_probes: dict[str, Feature] = field(default_factory=dict)
    """Where a direction was stated: probes for spillover that runs the other way."""
    mixed_shapes: tuple[str, ...] = ()
    """Where two directions are fitted: the shapes that one model may have in both of them."""
    curved_shapes: tuple[str, ...] = ()
    """The shapes in which one variant's spillover may depend on how far the others reach."""

    def with_other_variants(self) -> "FeatureSet":
        """The features for an experiment in which neighbours may have further variants.

        Each curved shape gets a twin in which those neighbours count as treated. Variants of one
        feature may share a ceiling, so that a friend with either is enough. The experiment then
        shows less of each variant's spillover than its launch would have.
        """
        twins = {
            name + POOLED: feature._replace(form=_with_others(feature.form))
            for name, feature in self.spillover.items()
            if shape_name(name) in self.curved_shapes
        }
        return replace(self, spillover=self.spillover | twins)

    @cached_property
    def directions(self) -> list[OneWay]:
        """The other directions along which some model has spillover."""
        return list(dict.fromkeys(f.direction for f in self.spillover.values() if f.direction))

    @cached_property
    def families(self) -> list[list[int]]:
        """Groups of spillover features, by position. Each subset of a group is one model.

        Two directions' features are too many to try every subset of. So one family has the
        `mixed_shapes` of all directions, and each direction has a family of its own, with the other
        direction's plain share. With other variants, each family is there a second time, with the
        twins of its curved shapes.
        """
        features = {name: f for name, f in self.spillover.items() if not name.endswith(POOLED)}
        families = [list(features)]
        if self.mixed_shapes:
            shares = [along("share", direction) for direction in self.directions]
            own = ([n for n, f in features.items() if f.direction == d] for d in self.directions)
            mixed = [name for name in features if shape_name(name) in self.mixed_shapes]
            families = [mixed, *(names + shares for names in own)]
        if len(features) < len(self.spillover):
            twin = {n.removesuffix(POOLED): n for n in self.spillover if n.endswith(POOLED)}
            families += [[twin.get(name, name) for name in names] for names in families]
        return [list(map(self.index, dict.fromkeys(names))) for names in families]

    def named(self, name: str) -> Bools:
        """By modelled feature: whether it has this name. A shape's name matches any direction."""
        return np.array([name in (other, shape_name(other)) for other in self.modelled])

    @cached_property
    def modelled(self) -> dict[str, Feature]:
        """The features that some model has: all but the probes."""
        return self.direct | self.spillover

    @cached_property
    def all(self) -> dict[str, Feature]:
        """Every feature, and a last one that gives the covariance with the plain difference."""
        # Without a trigger the two forms are equal, and a second form would cost a further pass.
        variant = assigned_variant if self.trigger_probes else own_variant
        probes = self.probes | self.trigger_probes | self.direction_probes
        return self.modelled | probes | {"lead arm": Feature(variant, "lead arm")}

    @cached_property
    def forms(self) -> list[Feature]:
        """The features' distinct forms, so that each is computed only once."""
        return list(dict.fromkeys(feature.bare for feature in self.all.values()))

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
    cluster: Ints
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
    held_out_share: float = 1
    """How much of a cluster's weight is left out of the fit that gives its residuals."""
