"""Units that a design shares with launched experiments: an error if related, else a warning."""

import datetime as dt
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from interference_pipeline.design.cells import OUTSIDE
from interference_pipeline.errors import WarehouseError, n_of
from interference_pipeline.inputs.type.ids import positions
from interference_pipeline.lifecycle import related_experiments, tables
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import arm_assignments
from interference_pipeline.networks.kinds import kind_of_source
from interference_pipeline.spec import Experiment


class Overlap(NamedTuple):
    units: int
    """The number of units that take part in both experiments."""
    flipped: int
    """The number of those units that have a different variant in each."""


def conflicts(run: RunContext) -> Iterator[str]:
    """A reason to refuse the launch, for each related launch that shares units with this design."""
    for name in related_experiments.names_to_avoid(run):
        if run.home.store(name).is_launched and (units := _count_overlap(run, name).units):
            has_upstream = run.spec.design.upstream_experiments
            cure = "" if has_upstream else f"Add `apart_from: [{name}]` under `design`. "
            yield (
                f"{run.name} cannot be launched: {name} is launched with {n_of(units, 'unit')} of "
                f"this design, and the two must be apart. {cure}Run `interference design "
                f"{run.name}` again, to draw from the clusters that are still free."
            )


def overlaps(run: RunContext) -> list[str]:
    """Warnings about launched experiments that run on this one's days, or on its baseline's."""
    spec, phases, warnings = run.spec, related_experiments.earlier_phase_settings(run), []
    # A ramp's baseline is its first phase's, which was checked when that phase was launched.
    first_day = spec.start - dt.timedelta(0 if phases else run.baseline_days)
    for name, other in related_experiments.launched_others(run).items():
        if run.home.store(name).is_retired:
            continue
        if name in phases:
            warnings += related_experiments.overrun_warnings(name, other, spec.start)
        elif (
            other.start <= spec.end
            and first_day <= other.end
            and not kind_of_source(spec.graph).has_other_units(kind_of_source(other.graph))
        ):
            warnings += _overlap_warnings(run, name, other)
    return warnings


def _overlap_warnings(run: RunContext, name: str, other: Experiment) -> list[str]:
    try:
        overlap = _count_overlap(run, name)
    except WarehouseError as error:
        return [f"It may overlap {name}, whose assignment could not be read. {error}"]
    if not overlap.units:
        return []
    when = f"runs from {other.start} to {other.end}"
    if other.end < run.spec.start:
        when = f"runs until {other.end}, within this one's baseline"
    warning = (
        f"It overlaps {name}, which {when}. They share {n_of(overlap.units, 'unit')}, of which "
        f"{overlap.flipped:,} have the other variant there."
    )
    cure = (
        f"To keep them in their variants for the same feature, a design needs `follows: {name}`; "
        f"to leave them out, `apart_from: [{name}]`."
    )
    return [warning if run.spec.design.upstream_experiments else f"{warning} {cure}"]


def _count_overlap(run: RunContext, name: str) -> Overlap:
    """How many units this design shares with the experiment `name`."""
    version = arm_assignments.STAGE.current(run.store).version
    other = arm_assignments.STAGE.current(run.home.store(name)).version
    own, theirs = tables.assignment_of(version), tables.assignment_of(other)
    # The codes of the other's variants here. One that this design lacks gets a code of its own.
    names = [*own.variants, *theirs.variants]
    variant, codes = own.variant, np.array([*map(names.index, theirs.variants), OUTSIDE])
    at = positions(tables.unit_ids(version), tables.unit_ids(other))
    other_variant = codes[np.append(theirs.variant, OUTSIDE)[at]]
    in_both = (variant != OUTSIDE) & (other_variant != OUTSIDE)
    return Overlap(int(in_both.sum()), int((in_both & (variant != other_variant)).sum()))
