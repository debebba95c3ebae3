"""Launch: the point of no return. It pins the stored design and computes nothing."""

from interference_pipeline.errors import LaunchError, n_of, preview
from interference_pipeline.lifecycle import tables
from interference_pipeline.lifecycle.operations.export import write_launch_files
from interference_pipeline.lifecycle.operations.launch_review import review_design
from interference_pipeline.lifecycle.run import RunContext, now
from interference_pipeline.lifecycle.stages import arm_assignments, balanced_clusters
from interference_pipeline.warehouse import durable
from interference_pipeline.warehouse.exports import formulas_among
from interference_pipeline.warehouse.store import LaunchRecord

SHORTEST_VERSION = 8
"""The fewest characters of a version's hash that can stand for the version."""


def launch(run: RunContext, version: str | None, force: bool) -> list[str]:
    """Pin the design unless it is pinned, write the hand-off files, and give any warnings."""
    if run.launch:
        _require_version(run, version)
        warnings = [_launched_already(run)]
    else:
        with durable.locked(run.home.warehouse / "launch.lock", "another launch"):
            warnings = _pin(run, version, force)
    return warnings + write_launch_files(run.home, run.name)


def what_it_freezes(run: RunContext) -> list[str]:
    """Sentences that tell the user what a launch would make final."""
    assignment = arm_assignments.STAGE.current(run.store)
    cells, clusters = assignment.facts, balanced_clusters.STAGE.current(run.store).facts
    first, *others = ((sum(n.values()), name) for name, n in cells.by_variant.items())
    sizes = [f"{first[0]:,} units in {first[1]}", *(f"{n:,} in {name}" for n, name in others)]
    return [
        f"Assignment {assignment.version.id} of {run.name}, for good.",
        f"{', '.join(sizes)} and {cells.outside:,} outside.",
        f"The graph of {clusters.units:,} units, and its {clusters.clusters:,} clusters.",
        f"The start ({run.spec.start}), the seed, the baseline and the design settings.",
        *(
            ["The units' attributes, as they were read for the design."]
            if run.spec.attributes
            else []
        ),
    ]


def preview_launch(run: RunContext) -> list[str]:
    """What a launch would refuse, warn of and freeze, for the user to read first."""
    if run.launch:
        return [_launched_already(run)]
    review = review_design(run)
    lines = [f"Refused: {refusal}" for refusal in review.refusals]
    lines += [f"Warning: {warning}" for warning in review.warnings]
    if not review.versions:
        return lines
    return [*lines, *(f"Warning: {text}" for text in _export_warnings(run)), *what_it_freezes(run)]


def _launched_already(run: RunContext) -> str:
    assert run.launch
    return f"{run.name} was launched on {run.launch.at:%Y-%m-%d}. Its assignment is unchanged."


def _export_warnings(run: RunContext) -> list[str]:
    """A warning, if the launch would leave out the CSV file. The export itself says so later."""
    formulas = formulas_among(tables.unit_ids(arm_assignments.STAGE.current(run.store).version))
    warning = (
        "The assignment will be written as Parquet but not as CSV, since a spreadsheet would run "
        f"{n_of(len(formulas), 'id')} ({preview(formulas)}) as a formula."
    )
    return [warning] if len(formulas) else []


def _pin(run: RunContext, version: str | None, force: bool) -> list[str]:
    """Write the launch record if the design is fit to launch. Returns any warnings."""
    review = review_design(run, force=force)
    if review.versions:
        _require_version(run, version)
    if review.refusals:
        raise LaunchError(review.refusals[0])
    record = LaunchRecord(
        versions={name: stage_version.id for name, stage_version in review.versions.items()},
        experiment=run.spec.model_dump(mode="json", exclude_unset=True),
        forced=review.is_forced,
        run_id=run.id,
        at=now(),
    )
    run.store.pin(record)
    return review.warnings


def _require_version(run: RunContext, version: str | None) -> None:
    """Refuse a `version` that is not the start of the current assignment's hash."""
    current = arm_assignments.STAGE.current(run.store).version.id
    if version is not None and (len(version) < SHORTEST_VERSION or not current.startswith(version)):
        raise LaunchError(
            f"{run.name}: the stored assignment is version {current}, not {version!r}. Review it "
            f"with `interference design {run.name}`, and launch the version that prints."
        )
