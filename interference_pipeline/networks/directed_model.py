"""The shapes that spillover may take on a directed graph, and the covariates of their fit."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from interference_pipeline.choices import OneWay
from interference_pipeline.networks.features import (
    Feature,
    FeatureSet,
    FitInputs,
    Regressors,
    along,
    own_variant,
)
from interference_pipeline.networks.graph import Graph
from interference_pipeline.networks.graph_model import GRAPH_FEATURES

OPPOSITE: dict[OneWay, OneWay] = {
    "source_affects_target": "target_affects_source",
    "target_affects_source": "source_affects_target",
}
DEGREE_CONTROLS = "degree", "root degree", "few friends", "isolated"
DIRECTIONAL = {*DEGREE_CONTROLS, "friends' popularity", "share inside", "expected share"}
"""The covariates whose values depend on the direction."""


def _along(names: Iterable[str], *directions: OneWay) -> dict[str, Feature]:
    """The undirected graph's features of these names, measured along each of these directions."""
    features = {}
    for direction in directions:
        for name in names:
            form, covariate, _ = GRAPH_FEATURES.all[name]
            features[along(name, direction)] = Feature(
                form,
                along(covariate, direction) if covariate in DIRECTIONAL else covariate,
                None if form is own_variant else direction,
            )
    return features


@cache
def one_way_features(direction: OneWay) -> FeatureSet:
    """The usual features, with probes for spillover in the opposite direction.

    The direct effect may vary with a unit's place at the other end of edges too. The probes would
    otherwise take that for spillover, since a cluster's units are treated together.
    """
    opposite = OPPOSITE[direction]
    direct = _along(("own when isolated", "own by share inside"), opposite)
    return replace(
        GRAPH_FEATURES,
        direct=GRAPH_FEATURES.direct | direct,
        direction_probes=_along(("share", "count", "any", "pairs"), opposite),
    )


_BY_TIES = [name for name, f in GRAPH_FEATURES.direct.items() if f.covariate in DIRECTIONAL]
BOTH_WAYS_FEATURES = replace(
    GRAPH_FEATURES,
    direct={name: f for name, f in GRAPH_FEATURES.direct.items() if name not in _BY_TIES}
    | _along(_BY_TIES, *OPPOSITE),
    spillover={"share": GRAPH_FEATURES.spillover["share"]}
    | _along(GRAPH_FEATURES.spillover, *OPPOSITE),
    probes=_along(GRAPH_FEATURES.probes, *OPPOSITE),
    mixed_shapes=("share", "count", "root of count", "any", "pairs"),
)
"""The features under `direction: estimate`. The first is the share among all neighbours."""


def directed_regressors(
    own: Regressors, directions: Mapping[OneWay, Graph], inputs: FitInputs
) -> Regressors:
    """The graph's `own` regressors, with the covariates and controls of its other `directions`."""
    covariates, controls = dict(own.covariates), list(own.controls)
    for direction, ties in directions.items():
        covariates |= {along(name, direction): v for name, v in ties.degree_covariates.items()}
        controls += [ties.degree_covariates[name] for name in DEGREE_CONTROLS]
        controls += [ties.neighbour_mean(x).astype(np.float32) for x in inputs.baselines[:1]]
    return Regressors(covariates, controls)
