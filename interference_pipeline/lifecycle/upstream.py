"""Stages that use other experiments' versions, as ramps and experiments on shared clusters do."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.design.shared_clusters import AvailableClusters
from interference_pipeline.errors import LaunchError
from interference_pipeline.lifecycle import related_experiments, tables
from interference_pipeline.lifecycle.launch_rules import design_edits, require_known
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import (
    EDITED,
    AnyStage,
    Facts,
    Settings,
    Stage,
    StageContext,
    UserSource,
)
from interference_pipeline.record import as_json
from interference_pipeline.spec import ClustersSource, Design, Experiment
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.versions import (
    SOURCE,
    Json,
    Manifest,
    UpstreamVersion,
    Version,
)

CLUSTERS, ASSIGNMENT, BALANCE = "balanced_clusters", "arm_assignments", "pre_period_balance"


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedStage(Stage[Settings, Facts]):
    """A stage that may read or copy versions of other experiments, which are called upstream."""

    is_copied: Callable[[Experiment], bool] = lambda _: False
    """Whether the stage is copied from the first experiment that the file names, not built.

    An experiment keeps its own copy, so that nothing later needs the other experiment.
    """
    reads_upstream: Callable[[RunContext], list[UpstreamVersion]] = lambda _: []
    """The upstream versions that a build reads, at most one of each experiment."""

    def inputs(self, run: RunContext) -> list[AnyStage]:
        if not self.is_copied(run.spec):
            return super().inputs(run)
        return [s for s in self.reads if isinstance(s, SharedStage) and s.is_copied(run.spec)]

    def sources_in(self, run: RunContext) -> Sequence[UserSource]:
        return () if self.is_copied(run.spec) else self.sources

    def settings_in(self, run: RunContext) -> Json:
        if not self.is_copied(run.spec):
            return super().settings_in(run)
        return as_json(self.stored(run.home.open_upstream(self.upstream(run)[0])).settings)

    def upstream(self, run: RunContext) -> list[UpstreamVersion]:
        if not self.is_copied(run.spec):
            return self.reads_upstream(run)
        return [v.model_copy(update={"whole": True}) for v in first_upstream(run, self.name)]

    def why_outdated(self, run: RunContext, manifest: Manifest, settings: Json) -> str | None:
        for dependency in manifest.borrowed:
            latest = upstream_version(run.home, dependency.experiment, dependency.asset)
            if dependency.version != latest.version:
                return f"rests on an earlier design of {dependency.experiment}"
        copies = [read for read in manifest.borrowed if read.whole]
        if copies != (self.upstream(run) if self.is_copied(run.spec) else []):
            return EDITED
        return super().why_outdated(run, manifest, settings)

    def make(self, context: StageContext[Settings], upstream: list[UpstreamVersion]) -> Json:
        if not (name := next((read.experiment for read in upstream if read.whole), None)):
            return super().make(context, upstream)
        context.draft.link_files(context.upstream[name])
        context.draft.notes.append(f"Took {self.name} from {name}.")
        return context.upstream[name].facts


def upstream_version(home: Home, experiment: str, asset: str) -> UpstreamVersion:
    """The experiment's version of the asset: as launched, or else in its last whole design."""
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


def first_upstream(run: RunContext, asset: str) -> list[UpstreamVersion]:
    """The asset's version in the first experiment that the file names, if it names any."""
    names = run.spec.design.upstream_experiments
    return [upstream_version(run.home, names[0], asset)] if names else []


def assignments_to_respect(run: RunContext) -> list[UpstreamVersion]:
    """The assignments that limit a new draw: the previous phase's, and those to keep clear of."""
    if not (upstream := run.spec.design.upstream_experiments):
        return []
    return on_the_same_clusters(run.home, [*upstream, *related_experiments.names_to_avoid(run)])


def on_the_same_clusters(home: Home, names: list[str]) -> list[UpstreamVersion]:
    """The assignments of those named experiments that have the same clusters as the first one."""
    return [
        upstream_version(home, name, ASSIGNMENT)
        for name in dict.fromkeys(names)
        if _clusters_hash(home, name) == _clusters_hash(home, names[0])
    ]


def require_upstream(run: RunContext) -> None:
    """Refuse upstream experiments that are unknown, or whose graph or clusters do not fit."""
    home, design, file = run.home, run.spec.design, run.home.experiment_file(run.name)
    if not design.upstream_experiments:
        return
    for name in design.upstream_experiments:
        require_known(home, run.name, name)
    related_experiments.require_next_phase(run)
    first, *others = design.upstream_experiments
    for other in others:
        if _clusters_hash(home, other) != _clusters_hash(home, first):
            raise LaunchError(
                f"{file}: {first} and {other} have different clusters, so no set of clusters is "
                "free of both. Name only experiments that share theirs."
            )
    edits = list(design_edits(related_experiments.load_related(home, first), run.spec, ("graph",)))
    edits += _clustering_edits(design, home.open_upstream(upstream_version(home, first, CLUSTERS)))
    if edits:
        raise LaunchError(
            f"{file}: it takes its graph and clusters from {first} as they are, but "
            f"{'; '.join(edits)}. Copy `graph` from {home.experiment_file(first).name}, and leave "
            "out the settings for clustering."
        )


def _clustering_edits(design: Design, clusters: Version) -> Iterator[str]:
    """A phrase for each clustering setting of the file that these clusters were not made with."""
    settings = clusters.manifest.settings
    was = settings["design"] | {"clusters": clusters.facts["clusters"]}
    for key in sorted(design.model_fields_set & was.keys()):
        if (now := getattr(design, key)) not in ("auto", was[key]):
            yield f"`design.{key}` was {was[key]} and is now {now}"
    source = ClustersSource.model_validate(settings[SOURCE]) if settings.get(SOURCE) else None
    if design.clusters_file not in (None, source):
        yield "they were not read from this `design.clusters_file`"


def _clusters_hash(home: Home, name: str) -> str:
    """The hash of which unit is in which cluster."""
    clusters = home.open_upstream(upstream_version(home, name, CLUSTERS))
    return clusters.manifest.files[f"{CLUSTERS}.parquet"].content


def available_clusters(versions: dict[str, Version], follows: str | None) -> AvailableClusters:
    """The clusters that these stored assignments, by experiment, leave for a new draw."""
    assignments = {name: tables.assignment_of(version) for name, version in versions.items()}
    in_use = {name: other.arm != OUTSIDE for name, other in assignments.items() if name != follows}
    clusters = next(iter(assignments.values())).clusters
    return AvailableClusters(assignments.get(follows or ""), in_use, clusters)
