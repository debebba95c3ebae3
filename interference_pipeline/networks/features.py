"""The ways in which treatment may reach a unit. Each is a form of its exposure times a trait."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats


class NetworkExposure(NamedTuple):
    """How far treatment has reached each unit. Every form of it is 0 with nobody treated."""

    own: Array
    """z: its own variant."""
    share: Array
    """s: the treated share of its neighbours."""
    popular: Array
    """The same, with each neighbour weighted by the root of its degree."""
    further: Array
    """The neighbours' mean of s."""
    degree: Array


Covariates = Mapping[str, Floats]
"""What is known of each unit before the draw, by name, on a scale of about 1."""
Form = Callable[[NetworkExposure], Array]


def own(exposure: NetworkExposure) -> Array:
    return exposure.own


def share(exposure: NetworkExposure) -> Array:
    return exposure.share


def pairs(exposure: NetworkExposure) -> Array:
    return np.asarray(exposure.own * exposure.share)


class Feature(NamedTuple):
    form: Form
    trait: str = "one"


@dataclass(frozen=True)
class FeatureSet:
    direct: dict[str, Feature]
    """In every model, so that a direct effect which varies is not taken for spillover."""
    spillover: dict[str, Feature]
    """Each subset of these is a model. The first is the plain share."""
    probes: dict[str, Feature]
    """In no model. If one explains what is left over, the fit fails."""
    expects_spillover: bool
    """Whether the plain share is all but sure to be in the model, and free to take any size."""

    @cached_property
    def modelled(self) -> dict[str, Feature]:
        return self.direct | self.spillover

    @cached_property
    def features(self) -> dict[str, Feature]:
        """The last gives the covariance with the lead arm's effect."""
        return self.modelled | self.probes | {"lead arm": Feature(own, "lead arm")}

    @cached_property
    def forms(self) -> list[Form]:
        return list(dict.fromkeys(feature.form for feature in self.features.values()))

    def place(self, name: str) -> int:
        return list(self.features).index(name)


GRAPH_FEATURES = FeatureSet(
    direct={
        "own": Feature(own),
        "own by degree": Feature(own, "degree"),
        "own with few friends": Feature(own, "few friends"),
        "own when isolated": Feature(own, "isolated"),
        "own when kept in": Feature(own, "kept in"),
        "own by its chance": Feature(own, "lopsided"),
        "own by its neighbours' chance": Feature(own, "expected share"),
        "own by level": Feature(own, "level"),
    },
    spillover={
        "share": Feature(share),
        "count": Feature(share, "degree"),
        "root of count": Feature(lambda e: np.sqrt(e.share), "root degree"),
        "any": Feature(lambda e: e.share > 0),
        "two or more": Feature(lambda e: e.share * e.degree > 1.5),
        "past a half": Feature(lambda e: np.maximum(0, e.share - 0.5)),
        "past four fifths": Feature(lambda e: np.maximum(0, e.share - 0.8)),
        "majority": Feature(lambda e: e.share > 0.501),
        "pairs": Feature(pairs),
        "count of pairs": Feature(pairs, "degree"),
        "share by level": Feature(share, "level"),
        "popular friends": Feature(lambda e: e.popular, "friends' popularity"),
        "two steps": Feature(lambda e: e.further),
    },
    probes={
        "all": Feature(lambda e: e.share > 0.999),
        "past a quarter": Feature(lambda e: e.share > 0.251),
        "four or more": Feature(lambda e: e.share * e.degree > 3.5),
        "any pair": Feature(lambda e: pairs(e) > 0),
        "pairs squared": Feature(lambda e: pairs(e) * e.share),
    },
    expects_spillover=False,
)

MARKET_FEATURES = FeatureSet(
    direct={
        "own": Feature(own, "size"),
        "own where contested": Feature(own, "contested"),
        "own by volume": Feature(own, "importance"),
        "own, alike for all": Feature(own),
        "own when kept in": Feature(own, "kept in"),
        "own by its chance": Feature(own, "lopsided"),
        "own by its neighbours' chance": Feature(own, "expected share"),
        "own by level": Feature(own, "level"),
    },
    spillover={
        "share": Feature(share, "contested"),
        "pairs": Feature(pairs, "contested"),
        "share squared": Feature(lambda e: e.share * e.share, "contested"),
        "share by volume": Feature(share, "importance"),
        "share, alike for all": Feature(share),
        "share by level": Feature(share, "level"),
    },
    probes={
        "past a half": Feature(lambda e: np.maximum(0, e.share - 0.5), "contested"),
        "majority": Feature(lambda e: e.share > 0.501, "contested"),
        "pairs squared": Feature(lambda e: pairs(e) * e.share, "contested"),
    },
    # Exposure varies so little in a dense market that a prior would pull to the ordinary test.
    expects_spillover=True,
)
"""It has no second step: rivals' rivals are nearly the whole market, whose share never varies."""
