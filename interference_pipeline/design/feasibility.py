"""Which numbers of clusters and strata leave every cell enough to estimate a variance."""

import math

from interference_pipeline.design.draws import TIE
from interference_pipeline.errors import DesignError
from interference_pipeline.spec import Design

CLUSTERS_PER_STRATUM = 24
MAX_DEFAULT_STRATA = 50
MAX_STRATUM_SIZE = 100_000


def count_strata(clusters: int, design: Design) -> int:
    """The design's number of strata, or else the default for so many clusters.

    Raises DesignError if a stratum would have too few clusters.
    """
    fewest = fewest_clusters(design)
    if design.strata is None and clusters >= fewest:
        stratum_size = max(fewest, math.ceil(CLUSTERS_PER_STRATUM / design.sample))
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
    for size in range(2, MAX_STRATUM_SIZE):
        if all(
            (units >= 2 or design.unit_arm == 0)
            and (min(treated, sample - units - treated) >= 2 or design.unit_arm == 1)
            for sample in _roundings(size * design.sample)
            for units in _roundings(sample * design.unit_arm)
            for treated in _roundings((sample - units) * design.treated)
        ):
            return size
    raise DesignError(
        f"These shares would need over {MAX_STRATUM_SIZE:,} clusters in a stratum. "
        "Raise `sample`, or move `unit_arm` and `treated` towards 0.5."
    )


def _describe_needs(design: Design) -> str:
    needs = {
        "two to the unit arm": design.unit_arm > 0,
        "two to each variant of the cluster arm": design.unit_arm < 1,
    }
    return " and ".join(need for need, applies in needs.items() if applies)


def _roundings(value: float) -> set[int]:
    """The whole numbers that the draw could round this value to."""
    return {math.floor(value + 0.5 - TIE), math.floor(value + 0.5 + TIE)}
