"""The ways in which treatment may reach a unit. Each is a form of its exposure times a trait."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from interference_pipeline.arrays import Array, Floats


class Exposure(NamedTuple):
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


class Traits(NamedTuple):
    """What is known of each unit before the draw, on a scale of about 1."""

    one: Floats
    degree: Floats
    root_degree: Floats
    few_friends: Floats
    """1/(1 + degree)."""
    isolated: Floats
    friends_popularity: Floats
    """The neighbours' mean of the root of their degree."""
    kept_in: Floats
    """The share of its neighbours that are in its own cluster, less the mean of that."""
    lopsided: Floats
    """1/(p(1 − p)) for its chance p of treatment, against the mean. 0 if all have one chance."""
    expected_share: Floats
    """Its neighbours' mean chance of treatment, less the mean of that."""
    level: Floats
    """The baseline, standardized; 0 if there is none."""
    lead_arm: Floats
    """Its weight in the lead arm's effect."""


Form = Callable[[Exposure], Array]


def own(exposure: Exposure) -> Array:
    return exposure.own


def share(exposure: Exposure) -> Array:
    return exposure.share


def pairs(exposure: Exposure) -> Array:
    return np.asarray(exposure.own * exposure.share)


class Feature(NamedTuple):
    form: Form
    trait: Callable[[Traits], Floats] = lambda traits: traits.one


DIRECT = {
    "own": Feature(own),
    "own by degree": Feature(own, lambda traits: traits.degree),
    "own with few friends": Feature(own, lambda traits: traits.few_friends),
    "own when isolated": Feature(own, lambda traits: traits.isolated),
    "own when kept in": Feature(own, lambda traits: traits.kept_in),
    "own by its chance": Feature(own, lambda traits: traits.lopsided),
    "own by its neighbours' chance": Feature(own, lambda traits: traits.expected_share),
    "own by level": Feature(own, lambda traits: traits.level),
}
"""In every model, so that a direct effect which varies is not taken for spillover."""

SPILLOVER = {
    "share": Feature(share),
    "count": Feature(share, lambda traits: traits.degree),
    "root of count": Feature(lambda e: np.sqrt(e.share), lambda traits: traits.root_degree),
    "any": Feature(lambda e: e.share > 0),
    "two or more": Feature(lambda e: e.share * e.degree > 1.5),
    "past a half": Feature(lambda e: np.maximum(0, e.share - 0.5)),
    "past four fifths": Feature(lambda e: np.maximum(0, e.share - 0.8)),
    "majority": Feature(lambda e: e.share > 0.501),
    "pairs": Feature(pairs),
    "count of pairs": Feature(pairs, lambda traits: traits.degree),
    "share by level": Feature(share, lambda traits: traits.level),
    "popular friends": Feature(lambda e: e.popular, lambda traits: traits.friends_popularity),
    "two steps": Feature(lambda e: e.further),
}
"""Each subset of these is a model."""

PROBES = {
    "all": Feature(lambda e: e.share > 0.999),
    "past a quarter": Feature(lambda e: e.share > 0.251),
    "four or more": Feature(lambda e: e.share * e.degree > 3.5),
    "any pair": Feature(lambda e: pairs(e) > 0),
    "pairs squared": Feature(lambda e: pairs(e) * e.share),
}
"""In no model. If one explains what is left over, the fit fails."""

MODELLED = DIRECT | SPILLOVER
FEATURES = MODELLED | PROBES | {"lead arm": Feature(own, lambda traits: traits.lead_arm)}
"""The last gives the covariance with the lead arm's effect."""
FORMS = list(dict.fromkeys(feature.form for feature in FEATURES.values()))


def place(name: str) -> int:
    return list(FEATURES).index(name)
