"""Which numbers of clusters and strata leave every cell enough to estimate a variance."""

import math

from interference_pipeline.design.draws import TIE, successive_shares
from interference_pipeline.errors import DesignError
from interference_pipeline.spec import Design

CLUSTERS_PER_VARIANT = 12
"""By default, a stratum has so many sampled clusters for each variant."""
MAX_DEFAULT_STRATA = 50
MAX_STRATUM_SIZE = 100_000


def count_strata(clusters: int, design: Design) -> int:
    """The design's number of strata, or else the default for so many clusters.

    Raises DesignError if a stratum would have too few clusters.
    """
    fewest = fewest_clusters(design)
    if design.strata is None and clusters >= fewest:
        sampled = CLUSTERS_PER_VARIANT * len(design.variant_shares)
        stratum_size = max(fewest, math.ceil(sampled / design.sample))
        return max(1, min(clusters // stratum_size, MAX_DEFAULT_STRATA))
    strata = design.strata or 1
    if clusters // strata < fewest:
        alternative = f", or at most {clusters // fewest:,} strata" if clusters >= fewest else ""
        raise DesignError(
            f"{clusters:,} clusters are too few for {strata:,} "
            f"{'stratum' if strata == 1 else 'strata'}. With these shares a stratum needs "
            f"{fewest:,} clusters, to give {_describe_needs(design)}. Use at least "
            f"{fewest * strata:,} clusters{alternative}."
        )
    return strata


def fewest_clusters(design: Design) -> int:
    """The fewest clusters that a stratum needs, however ties are rounded. Any more work too."""
    shares = successive_shares(design)
    for size in range(2, MAX_STRATUM_SIZE):
        if all(
            (units >= 2 or design.unit_arm == 0)
            and (design.unit_arm == 1 or _smallest_cell(sample - units, shares) >= 2)
            for sample in _roundings(size * design.sample)
            for units in _roundings(sample * design.unit_arm)
        ):
            return size
    raise DesignError(
        f"These shares would need over {MAX_STRATUM_SIZE:,} clusters in a stratum. "
        "Raise `sample`, or make the arms' and the variants' shares more even."
    )


def _smallest_cell(clusters: int, shares: list[float]) -> int:
    """The fewest of these clusters that some variant can get; see `successive_shares`."""
    if not shares:
        return clusters
    moves = _roundings(clusters * shares[0])
    return min(min(clusters - moved, _smallest_cell(moved, shares[1:])) for moved in moves)


def _describe_needs(design: Design) -> str:
    needs = {
        "two to the unit arm": design.unit_arm > 0,
        "two to each variant of the cluster arm": design.unit_arm < 1,
    }
    return " and ".join(need for need, applies in needs.items() if applies)


def _roundings(value: float) -> set[int]:
    """The whole numbers that the draw could round this value to."""
    return {math.floor(value + 0.5 - TIE), math.floor(value + 0.5 + TIE)}
