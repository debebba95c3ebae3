"""Which numbers of clusters and strata leave every cell enough to estimate a variance."""

import math

from interference_pipeline.design.draws import TIE
from interference_pipeline.errors import DesignError
from interference_pipeline.spec import Design

CLUSTERS_PER_STRATUM = 24
MOST_DEFAULT_STRATA = 50
MOST_CLUSTERS_NEEDED = 100_000


def count_strata(clusters: int, design: Design) -> int:
    """The design's number of strata, checked, or else the default for so many clusters."""
    fewest = fewest_clusters(design)
    if design.strata is None and clusters >= fewest:
        aim = max(fewest, math.ceil(CLUSTERS_PER_STRATUM / design.sample))
        return max(1, min(clusters // aim, MOST_DEFAULT_STRATA))
    strata = design.strata or 1
    if clusters // strata < fewest:
        fewer = f", or at most {clusters // fewest:,} strata" if clusters >= fewest else ""
        raise DesignError(
            f"{clusters:,} clusters are too few for {strata:,} "
            f"{'stratum' if strata == 1 else 'strata'}. With these shares a stratum needs "
            f"{fewest:,} clusters, to give {_needs(design)}. Use at least {fewest * strata:,} "
            f"clusters{fewer}."
        )
    return strata


def fewest_clusters(design: Design) -> int:
    """The smallest stratum that works however ties fall. Every larger one works too."""
    for size in range(2, MOST_CLUSTERS_NEEDED):
        if all(
            (units >= 2 or design.unit_arm == 0)
            and (min(treated, kept - units - treated) >= 2 or design.unit_arm == 1)
            for kept in _roundings(size * design.sample)
            for units in _roundings(kept * design.unit_arm)
            for treated in _roundings((kept - units) * design.treated)
        ):
            return size
    raise DesignError(
        f"These shares would need over {MOST_CLUSTERS_NEEDED:,} clusters in a stratum. "
        "Raise `sample`, or move `unit_arm` and `treated` towards 0.5."
    )


def _needs(design: Design) -> str:
    needs = {
        "two to the unit arm": design.unit_arm > 0,
        "two to each variant of the cluster arm": design.unit_arm < 1,
    }
    return " and ".join(need for need, applies in needs.items() if applies)


def _roundings(value: float) -> set[int]:
    return {math.floor(value + 0.5 - TIE), math.floor(value + 0.5 + TIE)}
