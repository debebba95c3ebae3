"""Did the platform randomize the newcomers as the analysis assumes?"""

from collections.abc import Mapping

import numpy as np
import scipy

from interference_pipeline.arrays import Bools
from interference_pipeline.checks.grading import Status, p_value_check
from interference_pipeline.checks.serving import MAX_MISSERVED
from interference_pipeline.errors import n_of
from interference_pipeline.inference.result import Check

SAMPLE_RATIO, ONE_VARIANT = "newcomers_sample_ratio", "newcomers_one_variant"
CHECKS = {
    SAMPLE_RATIO: "No sample ratio mismatch: the newcomers' variants have the design's shares.",
    ONE_VARIANT: "No newcomer was served more than one variant.",
}
CURE = (
    "Make the platform's default rule randomize them with those shares, and log every variant. If "
    "it did not, remove `newcomers`."
)


def newcomer_checks(saw: Bools, shares: Mapping[str, float]) -> list[Check]:
    """Check what the newcomers were served. `saw` is by variant and newcomer."""
    seen = saw.sum(axis=0)
    if not seen.any():
        message = f"The exposure log has no id from outside the graph. {CURE}"
        return [Check(name=SAMPLE_RATIO, status="warn", message=message)]
    counts, several = saw[:, seen == 1].sum(axis=1), int((seen > 1).sum())
    expected = max(1, counts.sum()) * np.array(list(shares.values()))
    p_value = float(
        scipy.special.chdtrc(len(shares) - 1, ((counts - expected) ** 2 / expected).sum())
    )
    found = ", ".join(f"{n:,} in {name}" for name, n in zip(shares, counts, strict=True))
    planned = ", ".join(f"{share:.0%}" for share in shares.values())
    message = f"The newcomers are {found}, against shares of {planned}: p = {p_value:.2g}."
    share = several / np.count_nonzero(seen)
    status: Status = "fail" if share > MAX_MISSERVED else "warn" if several else "pass"
    mixed = f"{n_of(several, 'newcomer')} ({share:.2%}) got more than one variant."
    if several:
        mixed += " They are left out. The default rule must hash the unit's id, and no session's."
    return [
        p_value_check(SAMPLE_RATIO, p_value, message, CURE),
        Check(name=ONE_VARIANT, status=status, message=mixed),
    ]
