"""Units that a design shares with launched experiments: refused for related ones, else a
warning.
"""

import datetime as dt
from typing import NamedTuple

import numpy as np

from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.errors import LaunchError, WarehouseError, n_of
from interference_pipeline.inputs.type.ids import positions
from interference_pipeline.lifecycle import related_experiments, tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import arm_assignments
from interference_pipeline.networks.kinds import kind_of_source
from interference_pipeline.spec import Experiment


class Shared(NamedTuple):
    units: int
    """The number of units that take part in both experiments."""
    flipped: int
    """The number of those that have a different variant in each."""


def require_apart(run: RunContext) -> None:
    """Refuse a design that shares units with a related launch. The caller must hold the launch
    lock.
    """
    for name in related_experiments.names_to_avoid(run):
        if run.home.store(name).is_launched and (units := _shared(run, name).units):
            cure = (
                ""
                if run.spec.design.upstream_experiments
                else f"Add `apart_from: [{name}]` under `design`. "
            )
            raise LaunchError(
                f"{run.name} cannot be launched: {name} is launched with {n_of(units, 'unit')} of "
                f"this design, and the two must be apart. {cure}Run `interference design "
                f"{run.name}` again, to draw from the clusters that are still free."
            )


def overlaps(run: RunContext) -> list[str]:
    """Warnings about launched experiments that run on this one's days, or on its baseline's."""
    spec, earlier, warnings = run.spec, related_experiments.earlier_phase_settings(run), []
    # A ramp's baseline is its first phase's, which was looked at when that was launched.
    first_day = spec.start - dt.timedelta(0 if earlier else run.baseline_days)
    for name, theirs in related_experiments.launched_others(run).items():
        if run.home.store(name).is_retired:
            continue
        if name in earlier:
            warnings += related_experiments.overrun_warnings(name, theirs, spec.start)
        elif (
            theirs.start <= spec.end
            and first_day <= theirs.end
            and not kind_of_source(spec.graph).has_other_units(kind_of_source(theirs.graph))
        ):
            warnings += _on_sharing(run, name, theirs)
    return warnings


def _on_sharing(run: RunContext, name: str, theirs: Experiment) -> list[str]:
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
        f"It overlaps {name}, which {when}. They share {n_of(shared.units, 'unit')}, of which "
        f"{shared.flipped:,} have the other variant there."
    )
    cure = (
        f"To keep them in their variants for the same feature, a design needs `follows: {name}`; "
        f"to leave them out, `apart_from: [{name}]`."
    )
    return [warning if run.spec.design.upstream_experiments else f"{warning} {cure}"]


def _shared(run: RunContext, name: str) -> Shared:
    own, other = (
        arm_assignments.STAGE.current(s).version for s in (run.store, run.home.store(name))
    )
    variant = tables.assignment_of(own).variant
    at = positions(tables.unit_ids(own), tables.unit_ids(other))
    there = np.append(tables.assignment_of(other).variant, OUTSIDE)[at]
    both = (variant != OUTSIDE) & (there != OUTSIDE)
    return Shared(int(both.sum()), int((both & (variant != there)).sum()))
