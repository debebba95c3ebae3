"""Whether a stored version still follows from the file, its inputs, its sources and the code."""

from collections.abc import Iterable

from interference_pipeline.errors import InputError, InterferenceError, LaunchError
from interference_pipeline.lifecycle.polling import poll, recall
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stage import EDITED, AnyStage, UserSource
from interference_pipeline.record import digest
from interference_pipeline.spec import Source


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


def source_state(run: RunContext, user_sources: Iterable[UserSource], *, now: bool = True) -> str:
    """A digest of these sources' files, sizes and times, which changes when they do.

    Unless it is wanted `now`, an object store's last listing may do. A database adds nothing, since
    it is read at every run.
    """
    states = []
    for user_source in user_sources:
        for source in filter(None, user_source.named_in(run.spec)):
            try:
                states.append(None if source.connection_env else poll(run, source, now=now).state)
            except InputError:
                if not (run.launch and user_source.may_go_after_launch):
                    raise
    return digest(states)


def named_sources(run: RunContext, user_sources: Iterable[UserSource]) -> list[Source]:
    """The experiment file's settings for these sources."""
    return [source for kind in user_sources for source in kind.named_in(run.spec) if source]


def database_states(
    run: RunContext, user_sources: Iterable[UserSource], *, now: bool = False
) -> list[str | None]:
    """For each of these sources that is a database, a digest of its probe, or None if it failed."""
    databases = [source for source in named_sources(run, user_sources) if source.connection_env]
    states = (poll(run, source, now=now).state for source in databases)
    return [None if state is None else digest(state) for state in states]


def sources_changed(run: RunContext, stage: AnyStage, *, now: bool = True) -> bool:
    """Whether the stage's source files have changed since they were read, or cannot be found."""
    try:
        entry, sources = run.store.latest(stage.name), stage.sources_in(run)
        return entry is not None and entry.sources != source_state(run, sources, now=now)
    except InterferenceError:
        return True


def database_changed(run: RunContext, stage: AnyStage) -> bool:
    """Whether a probe shows that one of the stage's databases has changed since it was read."""
    if not (then := recall(run, stage.name)):
        return False
    pairs = zip(then, database_states(run, stage.sources_in(run)), strict=False)
    return any(old and new and old != new for old, new in pairs)


def by_earlier_method(run: RunContext, stage: AnyStage) -> bool:
    """Whether the stage's revision has risen since its latest version was made."""
    entry = run.store.latest(stage.name)
    return entry is not None and entry.revision < stage.revision
