"""The test by cluster that a finding of interference calls for, as an experiment file."""

import datetime as dt

from interference_pipeline.inputs.experiment_file import experiment_text, strip_hints
from interference_pipeline.report.data import FollowUp
from interference_pipeline.spec import Experiment

MIN_FREE, MIN_FREE_SHARE = 12, 1 / 3
LEFT_BEHIND = {"exposures", "seed", "as_of"}
CLUSTERING = {"clusters_file", "method", "effort", "leniency"}
OPENING = """\
# {name} found interference, and advises this test by cluster.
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
    return f"{name[:53]}_by_cluster"


def follow_up(name: str, spec: Experiment, clusters: int, free: int) -> FollowUp:
    """The follow-up's file. `free` counts the clusters that no related experiment uses."""
    assert spec.baseline_days
    given = spec.model_dump(mode="json", exclude_unset=True)
    start = spec.end + dt.timedelta(spec.settle_days + 2)
    if free >= max(MIN_FREE, MIN_FREE_SHARE * clusters):
        reason, design = APART, {"apart_from": [name]}
    else:
        reason, start = AFRESH, start + dt.timedelta(spec.baseline_days)
        design = {key: value for key, value in given.get("design", {}).items() if key in CLUSTERING}
    settings = {key: value for key, value in given.items() if key not in LEFT_BEHIND} | {
        "start": str(start),
        "end": str(start + dt.timedelta(spec.days - 1)),
        "design": design | {"unit_arm": 0},
    }
    comments = (OPENING + reason).format(name=name, follow_up=follow_up_name(name), end=spec.end)
    return FollowUp(
        name=follow_up_name(name), text=comments + strip_hints(experiment_text(settings))
    )
