"""The units that a design shares with launched experiments: refused for kin, or warned of."""

import datetime as dt
from typing import NamedTuple

import numpy as np

from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.errors import LaunchError, WarehouseError, count
from interference_pipeline.inputs.type.ids import positions
from interference_pipeline.lifecycle import kin, tables
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stages import arm_assignments
from interference_pipeline.spec import Experiment


class Shared(NamedTuple):
    units: int
    """That take part in both."""
    flipped: int
    """Of those, with a different variant in each."""


def require_apart(run: Run) -> None:
    """The design may be older than another's launch, so the caller holds the lock on launches."""
    for name in kin.to_keep_apart_from(run):
        if run.home.store(name).is_launched and (units := _shared(run, name).units):
            cure = "" if run.spec.design.lenders else f"Add `apart_from: [{name}]` under `design`. "
            raise LaunchError(
                f"{run.name} cannot be launched: {name} is launched with {count(units, 'unit')} of "
                f"this design, and the two must be apart. {cure}Run `interference design "
                f"{run.name}` again, to draw from the clusters that are still free."
            )


def overlaps(run: Run) -> list[str]:
    """Warnings about those that run on its days, or on those of its baseline."""
    spec, earlier, warnings = run.spec, kin.followed(run), []
    # A ramp's baseline is its first phase's, which was looked at when that was launched.
    first_day = spec.start - dt.timedelta(0 if earlier else run.baseline_days)
    for name, theirs in kin.launched_others(run).items():
        if run.home.store(name).is_retired:
            continue
        if name in earlier:
            warnings += kin.overrun(name, theirs, spec.start)
        elif (
            theirs.start <= spec.end
            and first_day <= theirs.end
            and not _are_two_sides(spec, theirs)
        ):
            warnings += _on_sharing(run, name, theirs)
    return warnings


def _are_two_sides(ours: Experiment, theirs: Experiment) -> bool:
    """Of one market, so that ids which coincide are not the same units."""
    first, second = ours.graph, theirs.graph
    return bool(first.via) and (first.source, first.via) == (second.via, second.source)


def _on_sharing(run: Run, name: str, theirs: Experiment) -> list[str]:
    try:
        shared = _shared(run, name)
    except WarehouseError as error:
        return [f"It may overlap {name}, whose assignment could not be read. {error}"]
    if not shared.units:
        return []
    when = f"runs from {theirs.start} to {theirs.end}"
    if theirs.end < run.spec.start:
        when = f"runs until {theirs.end}, within this one's baseline"
    warning = (
        f"It overlaps {name}, which {when}. They share {count(shared.units, 'unit')}, of which "
        f"{shared.flipped:,} have the other variant there."
    )
    cure = (
        f"To keep them in their variants for the same feature, a design needs `follows: {name}`; "
        f"to leave them out, `apart_from: [{name}]`."
    )
    return [warning if run.spec.design.lenders else f"{warning} {cure}"]


def _shared(run: Run, name: str) -> Shared:
    own, other = (
        arm_assignments.STAGE.current(s).version for s in (run.store, run.home.store(name))
    )
    variant = tables.assignment_of(own).variant
    at = positions(tables.unit_ids(own), tables.unit_ids(other))
    there = np.append(tables.assignment_of(other).variant, OUTSIDE)[at]
    both = (variant != OUTSIDE) & (there != OUTSIDE)
    return Shared(int(both.sum()), int((both & (variant != there)).sum()))
