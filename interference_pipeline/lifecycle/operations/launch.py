"""Launch: the point of no return. It pins the stored design and computes nothing."""

from interference_pipeline.errors import LaunchError
from interference_pipeline.lifecycle.freshness import (
    by_earlier_method,
    sources_changed,
    why_outdated,
)
from interference_pipeline.lifecycle.operations.export import write_launch_files
from interference_pipeline.lifecycle.operations.overlap import overlaps, require_apart
from interference_pipeline.lifecycle.run import RunContext, now
from interference_pipeline.lifecycle.stages import (
    DESIGN,
    arm_assignments,
    balanced_clusters,
    pre_period_balance,
)
from interference_pipeline.lifecycle.upstream import require_upstream
from interference_pipeline.report.design_summary import target_effect
from interference_pipeline.simulation.planning import is_underpowered
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.files import damaged_error
from interference_pipeline.warehouse.store import LaunchRecord

SHORTEST_VERSION = 8
"""The fewest characters of a version's hash that can stand for the version."""


def launch(run: RunContext, version: str | None, force: bool) -> list[str]:
    """Pin the design unless it is pinned, write the hand-off files, and give any warnings."""
    if run.launch:
        _require_version(run, version)
        day = f"{run.launch.at:%Y-%m-%d}"
        warnings = [f"{run.name} was launched on {day}. Its assignment is unchanged."]
    else:
        with durable.locked(run.home.warehouse / "launch.lock", "another launch"):
            warnings = _pin(run, version, force)
    return warnings + write_launch_files(run.home, run.name)


def what_it_freezes(run: RunContext) -> list[str]:
    """Sentences that tell the user what a launch would make final."""
    assignment = arm_assignments.STAGE.current(run.store)
    cells, clusters = assignment.facts, balanced_clusters.STAGE.current(run.store).facts
    treated = cells.unit_arm_treatment + cells.cluster_arm_treatment
    control = cells.unit_arm_control + cells.cluster_arm_control
    return [
        f"Assignment {assignment.version.id} of {run.name}, for good.",
        f"{treated:,} units in treatment, {control:,} in control and {cells.outside:,} outside.",
        f"The graph of {clusters.units:,} units, and its {clusters.clusters:,} clusters.",
        f"The start ({run.spec.start}), the seed, the baseline and the design settings.",
    ]


def _pin(run: RunContext, version: str | None, force: bool) -> list[str]:
    """Check that the design is fit to launch, and write the launch record. Returns any warnings."""
    require_upstream(run)
    stages = [stage for stage in DESIGN if stage.is_needed(run.spec)]
    for stage in stages:
        if reason := why_outdated(run, stage):
            raise LaunchError(
                f"{run.name} cannot be launched: {reason}. Run `interference design {run.name}` "
                "first."
            )
    _require_version(run, version)
    require_apart(run)
    versions = {stage.name: stage.current(run.store).version for stage in stages}
    for stage_version in versions.values():
        for file in stage_version.damaged_files():
            raise damaged_error(file)
    balance = pre_period_balance.STAGE.among(versions)
    failures = [check.message for check in balance.facts.checks if check.status == "fail"]
    if failures and not force:
        raise LaunchError(
            f"{run.name} failed its balance check. {failures[0]} To launch it as it is, pass "
            "--force (`force: true` in Dagster)."
        )
    warnings = ["It was launched although its balance check failed."] if failures else []
    warnings += overlaps(run)
    if run.spec.start < now().date():
        warnings.append(
            f"Its start, {run.spec.start}, has passed. Days before this launch were not served "
            "this assignment, so they can only be a rehearsal."
        )
    if is_underpowered(balance.facts.power, balance.settings.analysis.test):
        effect = target_effect(arm_assignments.STAGE.among(versions).facts)
        warnings.append(
            f"It is too weak to detect any likely {effect}, so expect an inconclusive result."
        )
    if any(sources_changed(run, stage) for stage in stages):
        warnings.append(
            "Its source files have changed since the design. The design is pinned as it was stored."
        )
    if names := [stage.name for stage in stages if by_earlier_method(run, stage)]:
        warnings.append(
            f"An earlier method made the design's {', '.join(names)}. It is pinned as it "
            "was stored."
        )
    record = LaunchRecord(
        versions={name: stage_version.id for name, stage_version in versions.items()},
        experiment=run.spec.model_dump(mode="json", exclude_unset=True),
        forced=bool(failures),
        run_id=run.id,
        at=now(),
    )
    run.store.pin(record)
    return warnings


def _require_version(run: RunContext, version: str | None) -> None:
    """Refuse a `version` that is not the start of the current assignment's hash."""
    current = arm_assignments.STAGE.current(run.store).version.id
    if version is not None and (len(version) < SHORTEST_VERSION or not current.startswith(version)):
        raise LaunchError(
            f"{run.name}: the stored assignment is version {current}, not {version!r}. Review it "
            f"with `interference design {run.name}`, and launch the version that prints."
        )
