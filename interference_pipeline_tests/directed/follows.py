"""A made-up follow graph, and outcomes that spread along it, worked out with pandas."""

import pandas as pd

from interference_pipeline.networks.kinds import kind_of
from interference_pipeline.networks.stats import DirectedEnds
from interference_pipeline.simulation.graphs import social_edges

FORWARD, BACKWARD = "source_affects_target", "target_affects_source"


def directed_graph(units, source, target, weights=None, direction=FORWARD):
    kind = kind_of(directed=DirectedEnds(source="a", target="b", direction=direction))
    return kind.build(units, source, target, weights).network


def follows(units=2400):
    """A third of the people are followed, so the two directions have little in common."""
    follower, followee = social_edges(units, 15 * units, 0, community_size=60).T
    kept = (followee % 3 == 0) & (follower != followee)
    edges = {"follower_id": follower[kept], "followee_id": followee[kept]}
    return pd.DataFrame(edges).drop_duplicates(ignore_index=True)


def felt(edges, values):
    """By id, the mean of the values over the people whom it follows."""
    followed = edges["followee_id"].map(values).astype(float)
    return followed.groupby(edges["follower_id"]).mean().reindex(values.index).fillna(0)
