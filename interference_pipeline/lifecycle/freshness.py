"""Whether a stored version still follows from the file, its inputs, its sources and the code."""

from collections.abc import Iterable

from interference_pipeline.errors import InputError, InterferenceError, LaunchError
from interference_pipeline.inputs.reader import source_fingerprint
from interference_pipeline.lifecycle.loans import loan_of
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stage import AnyStage, UserSource
from interference_pipeline.record import as_json
from interference_pipeline.warehouse.files import digest


def outdated(run: Run, stage: AnyStage) -> str | None:
    """Why the stored version no longer follows from the experiment file and its inputs, if so."""
    if run.launch and stage.phase == "design":
        return None
    if not (entry := run.store.latest(stage.name)):
        return f"{stage.name} has not been made"
    inputs = {read.name: run.store.current_id(read.name) for read in stage.inputs(run)}
    manifest = run.store.open(stage.name, entry.version).manifest
    if manifest.inputs != inputs:
        return f"{stage.name} was made from earlier inputs"
    # Read through the model, so that a setting which a later release adds is not seen as an edit.
    stored = stage.settings_model.model_validate(entry.settings)
    try:
        for loan in manifest.borrowed:
            if loan.version != loan_of(run.home, loan.experiment, loan.asset).version:
                return f"{stage.name} rests on an earlier design of {loan.experiment}"
        taken_over = [loan for loan in manifest.borrowed if loan.whole]
        same = stage.settings_in(run) == as_json(stored)
        same &= taken_over == (stage.loans(run) if stage.is_taken_over(run.spec) else [])
    except InterferenceError:
        same = False
    return None if same else f"{stage.name} is older than the experiment file"


def require_fresh_inputs(run: Run, stage: AnyStage) -> None:
    """Dagster lets one asset run alone, which must not mix tables of different designs."""
    for read in stage.inputs(run):
        require_fresh_inputs(run, read)
        if reason := outdated(run, read):
            job = "analyze" if run.launch else "design"
            raise LaunchError(
                f"{run.name}: {reason}. Materialize it first, or run `interference {job} "
                f"{run.name}`."
            )


def source_state(run: Run, kinds: Iterable[UserSource]) -> str:
    states = []
    for kind in kinds:
        for source in filter(None, kind.named_in(run.spec)):
            try:
                states.append(source_fingerprint(source, run.home.experiments))
            except InputError:
                if not (run.launch and kind.may_go_after_launch):
                    raise
    return digest(states)


def reads_a_database(run: Run, stage: AnyStage) -> bool:
    """Then only reading it again shows whether it has changed."""
    named = (source for kind in stage.sources_in(run) for source in kind.named_in(run.spec))
    return any(source and source.connection_env for source in named)


def sources_changed(run: Run, stage: AnyStage) -> bool:
    try:
        entry = run.store.latest(stage.name)
        return entry is not None and entry.sources != source_state(run, stage.sources_in(run))
    except InterferenceError:
        return True


def by_earlier_method(run: Run, stage: AnyStage) -> bool:
    entry = run.store.latest(stage.name)
    return entry is not None and entry.revision < stage.revision
