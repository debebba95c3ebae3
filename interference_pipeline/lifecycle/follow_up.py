"""The test by cluster that a finding of interference calls for, as an experiment file."""

import datetime as dt

from interference_pipeline.inputs.experiment_file import experiment_text, strip_hints
from interference_pipeline.report.data import FollowUp
from interference_pipeline.spec import Experiment

MIN_FREE, MIN_FREE_SHARE = 12, 1 / 3
"""The number and the share of clusters that must be free for a follow-up to use only those."""
NOT_COPIED = {"exposures", "seed", "as_of"}
CLUSTERING_KEYS = {"clusters_file", "method", "effort", "leniency"}
OPENING = """\
# {name} found interference. This test by cluster would confirm its launch effect.
# Check its dates, copy it into experiments/, and run `interference design {follow_up}`.
"""
APART = (
    "# It draws only from clusters that are still free, so no enrolled unit's variant changes.\n"
)
AFRESH = """\
# Too few clusters are free, so this draws everyone anew, and many will change variant.
# Switch the feature off after {end}, so that the baseline before this test is clean.
"""


def follow_up_name(name: str) -> str:
    """The follow-up's name, cut so that it stays within the limit on an experiment's name."""
    return f"{name[:53]}_by_cluster"


def follow_up(name: str, spec: Experiment, clusters: int, free: int) -> FollowUp:
    """The follow-up's file. `free` counts the clusters that no related experiment uses."""
    assert spec.baseline_days
    original = spec.model_dump(mode="json", exclude_unset=True)
    # The follow-up has no exposure log yet.
    for key in ("trigger", "newcomers"):
        original.get("analysis", {}).pop(key, None)
    start = spec.end + dt.timedelta(spec.settle_days + 2)
    if free >= max(MIN_FREE, MIN_FREE_SHARE * clusters):
        reason, design = APART, dict[str, object](apart_from=[name])
    else:
        reason, start = AFRESH, start + dt.timedelta(spec.baseline_days)
        design = {k: v for k, v in original.get("design", {}).items() if k in CLUSTERING_KEYS}
    design |= {"variants": spec.design.variants} if spec.design.variants else {}
    settings = {key: value for key, value in original.items() if key not in NOT_COPIED} | {
        "start": str(start),
        "end": str(start + dt.timedelta(spec.days - 1)),
        "design": design | {"unit_arm": 0},
    }
    comments = (OPENING + reason).format(name=name, follow_up=follow_up_name(name), end=spec.end)
    text = comments + strip_hints(experiment_text(settings))
    return FollowUp(name=follow_up_name(name), text=text)
