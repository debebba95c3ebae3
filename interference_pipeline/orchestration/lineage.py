"""The edges that Dagster shows: a transitive reduction of what the stages declare that they read.

Dagster marks only the direct children of a changed asset as stale. So an edge is left out only if
a longer path carries the same change in every experiment, from one version to the next.
"""

from interference_pipeline.lifecycle.operations.post_run import LAUNCH
from interference_pipeline.lifecycle.stage import AnyStage, Stage
from interference_pipeline.lifecycle.stages import DESIGN, LIFECYCLE, STAGES
from interference_pipeline.lifecycle.upstream import SharedStage

END_OF_DESIGN = [s.name for s in DESIGN if not any(s in later.reads for later in DESIGN)]


def parents_by_asset() -> dict[str, list[str]]:
    """The parents of the launch and of each stage, by name.

    A source is a parent of every stage that reads it. The longer path from `activity` to
    `outcomes`, for example, runs through the design, which passes on nothing once it is pinned.
    """
    inputs = {stage.name: _inputs(stage) for stage in LIFECYCLE} | {LAUNCH: END_OF_DESIGN}

    def carried_by(name: str) -> set[str]:
        """The earlier assets whose new version always gives this one a new version too."""
        direct = [parent for parent in inputs[name] if _always_reads(name, parent)]
        return set(direct).union(*map(carried_by, direct))

    parents = {}
    for name, names in inputs.items():
        implied = {ancestor for parent in names for ancestor in carried_by(parent)}
        parents[name] = [parent for parent in names if parent not in implied]
    for stage in LIFECYCLE:
        parents[stage.name] += [source.name for source in stage.sources]
    return parents


def _inputs(stage: AnyStage) -> list[str]:
    """The stages that a stage reads, and in the analysis, the design's end and its launch."""
    names = [upstream.name for upstream in (*stage.reads, *stage.reads_if_made)]
    ends = [name for name in END_OF_DESIGN if STAGES[name].is_needed is Stage.is_needed]
    return list(dict.fromkeys([*names, *ends, LAUNCH])) if stage.group == "analysis" else names


def _always_reads(name: str, parent: str) -> bool:
    """Whether the asset `name` is made from this parent in every experiment.

    A stage that is not needed reads nothing, and one that is copied from another experiment reads
    only the stages that are copied with it. No path through the launch counts: a backfill follows
    only assets that it can run, and would silently leave out the analysis.
    """
    if not (stage := STAGES.get(name)):
        return False
    is_always_needed = stage.is_needed is Stage.is_needed
    return is_always_needed and (not _may_be_copied(stage) or _may_be_copied(STAGES[parent]))


def _may_be_copied(stage: AnyStage) -> bool:
    return isinstance(stage, SharedStage) and stage.is_copied is not SharedStage.is_copied
