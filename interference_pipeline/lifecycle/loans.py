"""What an experiment takes from others, and the checks that it may."""

from collections.abc import Iterator

from interference_pipeline.errors import LaunchError
from interference_pipeline.lifecycle import kin
from interference_pipeline.lifecycle.launch_rules import differences, require_known
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.spec import ClustersSource, Design
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import SOURCE, UpstreamVersion, Version

CLUSTERS, ASSIGNMENT, BALANCE = "balanced_clusters", "arm_assignments", "pre_period_balance"


def loan_of(home: Home, experiment: str, asset: str) -> UpstreamVersion:
    """From its launched design or, of a draft, from the last one that was made to the end."""
    store = home.store(experiment)
    if launch := store.launch():
        versions = launch.versions
    elif balance := store.current(BALANCE):
        assignment = store.open(ASSIGNMENT, balance.manifest.inputs[ASSIGNMENT])
        versions = assignment.manifest.inputs | {ASSIGNMENT: assignment.id, BALANCE: balance.id}
    else:
        raise LaunchError(
            f"{experiment} has no design to share yet. Run `interference design {experiment}` "
            "first."
        )
    return UpstreamVersion(experiment=experiment, asset=asset, version=versions[asset])


def from_first_lender(run: Run, asset: str) -> list[UpstreamVersion]:
    return [loan_of(run.home, name, asset) for name in run.spec.design.upstream_experiments[:1]]


def assignments_to_respect(run: Run) -> list[UpstreamVersion]:
    """That of the phase before it, and those whose clusters it must leave alone."""
    if not (lenders := run.spec.design.upstream_experiments):
        return []
    return on_the_same_clusters(run.home, [*lenders, *kin.to_keep_apart_from(run)])


def on_the_same_clusters(home: Home, names: list[str]) -> list[UpstreamVersion]:
    """The assignments of those that have the first one's clusters."""
    same = (
        name for name in dict.fromkeys(names) if _clusters(home, name) == _clusters(home, names[0])
    )
    return [loan_of(home, name, ASSIGNMENT) for name in same]


def require_lenders(run: Run) -> None:
    """That they exist, and have the graph and the clusters that the file asks for."""
    home, design, file = run.home, run.spec.design, run.home.experiment_file(run.name)
    if not design.upstream_experiments:
        return
    for name in design.upstream_experiments:
        require_known(home, run.name, name)
    kin.require_next_phase(run)
    first, *others = design.upstream_experiments
    for other in others:
        if _clusters(home, other) != _clusters(home, first):
            raise LaunchError(
                f"{file}: {first} and {other} have different clusters, so no set of clusters is "
                "free of both. Name only experiments that share theirs."
            )
    edits = list(differences(kin.settings_of(home, first), run.spec, ("graph",)))
    edits += _other_clustering(design, home.open_upstream(loan_of(home, first, CLUSTERS)))
    if edits:
        raise LaunchError(
            f"{file}: it takes its graph and clusters from {first} as they are, but "
            f"{'; '.join(edits)}. Copy `graph` from {home.experiment_file(first).name}, and leave "
            "out the settings for clustering."
        )


def _other_clustering(design: Design, clusters: Version) -> Iterator[str]:
    """What the file asks for that these clusters are not."""
    made = clusters.manifest.settings
    was = made["design"] | {"clusters": clusters.facts["clusters"]}
    for key in sorted(design.model_fields_set & was.keys()):
        if (now := getattr(design, key)) not in ("auto", was[key]):
            yield f"`design.{key}` was {was[key]} and is now {now}"
    their_file = ClustersSource.model_validate(made[SOURCE]) if made.get(SOURCE) else None
    if design.clusters_file not in (None, their_file):
        yield "they were not read from this `design.clusters_file`"


def _clusters(home: Home, name: str) -> str:
    """The hash of who is in which."""
    return (
        home.open_upstream(loan_of(home, name, CLUSTERS))
        .manifest.files[f"{CLUSTERS}.parquet"]
        .content
    )
