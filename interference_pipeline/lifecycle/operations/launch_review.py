"""Whether a stored design is fit to launch. The launch and its preview both ask here."""

from collections.abc import Iterator
from typing import NamedTuple

from interference_pipeline.lifecycle.freshness import (
    by_earlier_method,
    sources_changed,
    why_outdated,
)
from interference_pipeline.lifecycle.operations.overlap import conflicts, overlaps
from interference_pipeline.lifecycle.run import RunContext, now
from interference_pipeline.lifecycle.stages import (
    DESIGN,
    STAGES,
    arm_assignments,
    pre_period_balance,
)
from interference_pipeline.lifecycle.upstream import require_upstream
from interference_pipeline.report.design_summary import target_effect, weak_outlook
from interference_pipeline.simulation.planning import is_underpowered
from interference_pipeline.warehouse.files import damaged_error
from interference_pipeline.warehouse.versions import Version


class Review(NamedTuple):
    """What a launch would pin, the reasons to refuse it, and what it would warn of."""

    versions: dict[str, Version]
    """The design's versions by asset; empty if the design is missing or outdated."""
    refusals: list[str]
    warnings: list[str]
    is_forced: bool = False
    """Whether `force` has overridden a failed balance check."""


def review_design(run: RunContext, *, force: bool = False) -> Review:
    """Review a draft's stored design. Raises InterferenceError if it cannot even be read."""
    require_upstream(run)
    stages = [stage for stage in DESIGN if stage.is_needed(run.spec)]
    for stage in stages:
        if reason := why_outdated(run, stage):
            cure = f"Run `interference design {run.name}` (the job `design_experiment`) first."
            return Review({}, [f"{run.name} cannot be launched: {reason}. {cure}"], [])
    versions = {stage.name: stage.current(run.store).version for stage in stages}
    for version in versions.values():
        for file in version.damaged_files():
            raise damaged_error(file)
    checks = pre_period_balance.STAGE.among(versions).facts.checks
    failures = [check.message for check in checks if check.status == "fail"]
    refusals, warnings = list(conflicts(run)), list(_warnings(run, versions))
    if is_forced := bool(failures) and force:
        warnings.insert(0, "It was launched although its balance check failed.")
    elif failures:
        refusals.append(
            f"{run.name} failed its balance check. {failures[0]} To launch it as it is, pass "
            "--force (`force: true` in Dagster)."
        )
    return Review(versions, refusals, warnings, is_forced)


def _warnings(run: RunContext, versions: dict[str, Version]) -> Iterator[str]:
    balance, stages = pre_period_balance.STAGE.among(versions), [STAGES[name] for name in versions]
    yield from overlaps(run)
    if run.spec.start < now().date():
        yield (
            f"Its start, {run.spec.start}, has passed. Days before this launch were not served "
            "this assignment, so they can only be a rehearsal."
        )
    if is_underpowered(balance.facts.power, balance.settings.analysis.test):
        cells = arm_assignments.STAGE.among(versions).facts
        yield f"It is too weak to detect any likely {target_effect(cells)}. {weak_outlook(cells)}"
    if any(sources_changed(run, stage) for stage in stages):
        yield "Its source files have changed since the design. A launch pins it as it was stored."
    if names := [stage.name for stage in stages if by_earlier_method(run, stage)]:
        yield (
            f"An earlier method made the design's {', '.join(names)}. A launch pins it as it was "
            "stored."
        )
    yield from balance.facts.warnings
