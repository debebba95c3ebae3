"""Whether a few units carry most of a metric's variance, and whether winsorizing would help."""

from collections.abc import Callable

import numpy as np

from interference_pipeline.arrays import Floats, safe_divide

FEW_UNITS, MOST_OF_THE_VARIANCE = 5, 0.5
TAILS = (0.01, 0.05)


def outlier_warnings(
    y: Floats,
    cap: float | None,
    floor: float | None,
    winsorized: Callable[[float | None, float | None], Floats],
) -> list[str]:
    """A warning if the outcome `y`, which has this `cap` and `floor`, is dominated by a few units.

    It advises a setting only after trying it: `winsorized` gives the outcome for any cap and floor.
    """
    few = max(FEW_UNITS, len(y) // 1000)
    if len(y) < 20 * few or (share := _share_of_variance(y, few)) <= MOST_OF_THE_VARIANCE:
        return []
    seen = (
        f"{few:,} of {len(y):,} units carry {share:.0%} of the variance, so the test can detect "
        "little."
    )
    for tail in TAILS:
        lower, higher = max(floor or 0, tail), min(cap or 1, 1 - tail)
        for new_cap, new_floor in ((higher, floor), (cap, lower), (higher, lower)):
            tried = winsorized(new_cap, new_floor)
            if np.ptp(tried) > 0 and _share_of_variance(tried, few) <= MOST_OF_THE_VARIANCE:
                changes = {"cap": (cap, new_cap), "floor": (floor, new_floor)}
                settings = " and ".join(
                    f"`{key}: {new:g}`" for key, (old, new) in changes.items() if new != old
                )
                return [f"{seen} If they are outliers, winsorize the metric with {settings}."]
    return [
        f"{seen} No `cap` or `floor` of up to {TAILS[-1]:.0%} of the units would mend that, so "
        "use a steadier metric, or more units."
    ]


def _share_of_variance(y: Floats, few: int) -> float:
    squares = (y - y.mean()) ** 2
    return float(safe_divide(np.sort(squares)[-few:].sum(), squares.sum()))
