"""Changing some of an experiment's settings under the launch rules, for `edit_experiment`."""

import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from interference_pipeline.errors import InputError, InterferenceError
from interference_pipeline.inputs.open.decoding import TextFile
from interference_pipeline.inputs.settings_edits import (
    dotted_settings,
    edited_text,
    read_unchecked,
    setting_lines,
)
from interference_pipeline.lifecycle import launch_rules, related_experiments
from interference_pipeline.lifecycle.freshness import source_state, why_outdated
from interference_pipeline.lifecycle.run import RunContext, resolved_design
from interference_pipeline.lifecycle.stages import DESIGN
from interference_pipeline.lifecycle.upstream import require_upstream
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.home import Home


class Edit(NamedTuple):
    """What an edit did."""

    text: str
    """The file's new text."""
    changes: list[str]
    """A sentence for each setting that changed."""
    warnings: list[str]
    next_job: str


@dataclass(frozen=True)
class _TrialHome(Home):
    """A home in which one experiment's file is a trial copy, so that every rule can judge that."""

    trial: Path

    def experiment_file(self, name: str) -> Path:
        return self.trial if name == self.trial.stem else super().experiment_file(name)


def edit_experiment(home: Home, name: str, changes: Mapping[str, Any]) -> Edit:
    """Merge the changes into the experiment's file, or raise and leave the file as it is.

    Only the result must obey the rules, so an edit can mend a file that breaks them.
    """
    file = _existing_file(home, name)
    home.write_format_file()
    with home.store(name).exclusive() as scratch:
        before, trial = read_unchecked(file), scratch / file.name
        with _refusing(file, trial):
            trial.write_text(text := edited_text(TextFile(file, None).text(), changes), "utf-8")
            _require_allowed(RunContext.of(_TrialHome(home.path, trial), name))
        if (after := read_unchecked(trial)) != before:
            _replace_text(file, text)
        run = RunContext.of(home, name)
        return Edit(text, list(_describe_changes(before, after)), _warnings(run), _next_job(run))


def current_settings(home: Home, name: str) -> list[str]:
    """The settings that the experiment's file spells out, without its comments."""
    return setting_lines(read_unchecked(_existing_file(home, name)))


def editing_rules(home: Home, name: str) -> list[str]:
    """Sentences on what is wrong with the file now, and on which settings may still change."""
    lines = []
    try:
        RunContext.of(home, name)
    except InterferenceError as error:
        lines.append(f"To mend: {error}")
    if not home.store(name).is_launched:
        return [*lines, f"{name} is not launched, so nothing is frozen yet."]
    flagged = [*launch_rules.FLAGGED, *(f"activity.{key}" for key in launch_rules.FLAGGED_ACTIVITY)]
    return [
        *lines,
        f"{name} is launched, so these are frozen: {', '.join(launch_rules.FROZEN)}.",
        "The result will carry a warning if you change the primary metric, a guardrail, "
        f"{', '.join(flagged)}.",
    ]


def _existing_file(home: Home, name: str) -> Path:
    if not (file := home.experiment_file(name)).is_file():
        raise home.missing_file_error(name)
    home.require_active(name)
    return file


def _require_allowed(run: RunContext) -> None:
    """Refuse a draft's settings as `design` would. Loading them has applied the other rules."""
    if not run.launch:
        resolved_design(run.spec)
        require_upstream(run)


@contextmanager
def _refusing(file: Path, trial: Path) -> Iterator[None]:
    """Word an error in the trial copy as the refusal of an edit to `file`."""
    try:
        yield
    except InterferenceError as error:
        # The copy's lines are not the file's, and each message names its key too.
        reason = re.sub(rf"{re.escape(str(trial))}(, line \d+)?: ", "", str(error))
        raise InputError(f"{file} is unchanged, since this edit is refused:\n{reason}") from None


def _describe_changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[str]:
    old, new = dotted_settings(before), dotted_settings(after)
    for key in old | new:
        if old.get(key) != new.get(key):
            yield f"`{key}` was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}."
    was, now = (next(iter(settings.get("metrics") or ()), None) for settings in (before, after))
    if now and now != was:
        yield f"The primary metric is now `{now}`, which comes first in the file."


def _replace_text(file: Path, text: str) -> None:
    """Write the file whole or not at all. A link stays a link, and line ends and mode are kept."""
    file = file.resolve()
    newline = "\r\n" if b"\r\n" in file.read_bytes() else "\n"
    with durable.atomic_write(file) as partial:
        partial.write_text(text, encoding="utf-8", newline=newline)
        shutil.copymode(file, partial)


def _warnings(run: RunContext) -> list[str]:
    """What a launched experiment's result will warn of, or else a source that cannot be found."""
    if run.launch:
        edits = launch_rules.changes_since(run.launch, run.spec)
        flags = [f"The result will carry a warning: since the launch, {edit}." for edit in edits]
        return flags + related_experiments.overrun_of_next_phase(run)
    try:
        source_state(run, {source for stage in DESIGN for source in stage.sources_in(run)})
    except InputError as error:
        return [str(error)]
    return []


def _next_job(run: RunContext) -> str:
    if run.launch:
        return "analyze_experiment"
    with suppress(InterferenceError):
        if not any(why_outdated(run, stage) for stage in DESIGN if stage.is_needed(run.spec)):
            return "launch_experiment"
    return "design_experiment"
