"""The shapes that spillover may take on a social graph, and the covariates of their fit."""

import numpy as np

from interference_pipeline.arrays import Ints
from interference_pipeline.networks.base import Network
from interference_pipeline.networks.features import (
    Covariates,
    Feature,
    FeatureSet,
    FitInputs,
    Regressors,
    own_variant,
    pairs,
    share,
)

GRAPH_FEATURES = FeatureSet(
    direct={
        "own": Feature(own_variant),
        "own by degree": Feature(own_variant, "degree"),
        "own with few friends": Feature(own_variant, "few friends"),
        "own when isolated": Feature(own_variant, "isolated"),
        "own by share inside": Feature(own_variant, "share inside"),
        "own by its chance": Feature(own_variant, "inverse variance"),
        "own by its neighbours' chance": Feature(own_variant, "expected share"),
        "own by baseline": Feature(own_variant, "baseline"),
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
        "share by baseline": Feature(share, "baseline"),
        "popular friends": Feature(lambda e: e.degree_weighted_share, "friends' popularity"),
        "two steps": Feature(lambda e: e.two_step_share),
    },
    probes={
        "all": Feature(lambda e: e.share > 0.999),
        "past a quarter": Feature(lambda e: e.share > 0.251),
        "four or more": Feature(lambda e: e.share * e.degree > 3.5),
        "any pair": Feature(lambda e: pairs(e) > 0),
        "pairs squared": Feature(lambda e: pairs(e) * e.share),
    },
    expects_spillover=False,
    patterns=(
        "grows_with_friends",
        "saturates",
        "tips",
        "grows_with_baseline",
        "from_popular_friends",
    ),
    curved_shapes=("root of count", "any", "past a half", "majority", "pairs", "count of pairs"),
)


def degree_covariates(graph: Network, popularity: Ints) -> Covariates:
    """The covariates that follow from the graph alone, so that all metrics can share them."""
    degree = graph.degree / graph.degree.mean()
    covariates = {
        "degree": degree,
        "root degree": np.sqrt(degree),
        "few friends": 1 / (1 + graph.degree),
        "isolated": graph.degree == 0,
        "friends' popularity": graph.neighbour_mean(np.sqrt(popularity / popularity.mean())),
        "baseline": np.zeros(graph.units),
    }
    return {name: values.astype(np.float32) for name, values in covariates.items()}


def graph_regressors(graph: Network, by_degree: Covariates, inputs: FitInputs) -> Regressors:
    """The regressors of one metric on a graph. `by_degree` is from `degree_covariates`.

    Effects may grow with a unit's degree and baseline. Its neighbours' baselines are a control.
    """
    covariates = {**inputs.design, **by_degree}
    names = "one", "degree", "root degree", "few friends", "isolated"
    controls = [*(covariates[name] for name in names), *inputs.baselines]
    if inputs.baselines:
        covariates["baseline"] = inputs.baselines[-1]
        controls.append(graph.neighbour_mean(inputs.baselines[0]).astype(np.float32))
    if inputs.stratum_means is not None:
        controls.append(inputs.stratum_means.astype(np.float32))
    return Regressors(covariates, controls)
