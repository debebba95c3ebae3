"""Whether a stored version still follows from the file, its inputs, its sources and the code."""

from collections.abc import Iterable

from interference_pipeline.errors import InputError, InterferenceError, LaunchError
from interference_pipeline.inputs.reader import source_fingerprint
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import EDITED, AnyStage, UserSource
from interference_pipeline.record import digest


def why_outdated(run: RunContext, stage: AnyStage) -> str | None:
    """Why the stored version no longer follows from the experiment file and its inputs; or None."""
    if run.launch and stage.group == "design":
        return None
    if not (entry := run.store.latest(stage.name)):
        return f"{stage.name} has not been made"
    manifest = run.store.open(stage.name, entry.version).manifest
    if manifest.inputs != stage.input_ids(run):
        return f"{stage.name} was made from earlier inputs"
    try:
        reason = stage.why_outdated(run, manifest, entry.settings)
    except InterferenceError:
        reason = EDITED
    return reason and f"{stage.name} {reason}"


def require_fresh_inputs(run: RunContext, stage: AnyStage) -> None:
    """Refuse outdated inputs: Dagster can run one asset alone, which must not mix two designs."""
    for input_stage in stage.inputs(run):
        require_fresh_inputs(run, input_stage)
        if reason := why_outdated(run, input_stage):
            job = "analyze" if run.launch else "design"
            raise LaunchError(
                f"{run.name}: {reason}. Materialize it first, or run `interference {job} "
                f"{run.name}`."
            )


def source_state(run: RunContext, user_sources: Iterable[UserSource]) -> str:
    """A digest of these sources' files, sizes and times, which changes when they do."""
    states = []
    for user_source in user_sources:
        for source in filter(None, user_source.named_in(run.spec)):
            try:
                states.append(source_fingerprint(source, run.home.experiments))
            except InputError:
                if not (run.launch and user_source.may_go_after_launch):
                    raise
    return digest(states)


def reads_a_database(run: RunContext, stage: AnyStage) -> bool:
    """Whether one of the stage's sources is a database, whose changes show only by reading it."""
    sources = (source for kind in stage.sources_in(run) for source in kind.named_in(run.spec))
    return any(source and source.connection_env for source in sources)


def sources_changed(run: RunContext, stage: AnyStage) -> bool:
    """Whether the stage's source files have changed since they were read, or cannot be found."""
    try:
        entry = run.store.latest(stage.name)
        return entry is not None and entry.sources != source_state(run, stage.sources_in(run))
    except InterferenceError:
        return True


def by_earlier_method(run: RunContext, stage: AnyStage) -> bool:
    """Whether the stage's revision has risen since its latest version was made."""
    entry = run.store.latest(stage.name)
    return entry is not None and entry.revision < stage.revision
