"""Experiments that share clusters: the phases of a ramp, and those that run side by side."""

import datetime as dt
from contextlib import suppress

from interference_pipeline.errors import InterferenceError, LaunchError, WarehouseError
from interference_pipeline.inputs.days import Window
from interference_pipeline.lifecycle.launch_rules import load_experiment, settings_at_launch
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.record import Record
from interference_pipeline.spec import Experiment
from interference_pipeline.warehouse.home import Home


class Phase(Record):
    """An earlier phase of a ramp, up to the day before the next one."""

    experiment: str
    start: dt.date
    end: dt.date

    @property
    def window(self) -> Window:
        return Window(self.start, self.end)


def load_related(home: Home, name: str) -> Experiment:
    """Another experiment's settings. If it is launched, a broken or missing file is no obstacle."""
    launch = home.store(name).launch()
    try:
        return load_experiment(home, name, launch)
    except InterferenceError:
        if not launch:
            raise
        return settings_at_launch(launch)


def launched_others(run: RunContext) -> dict[str, Experiment]:
    """The other launched experiments' settings by name, retired ones included.

    One whose record is damaged is left out, and `verify` reports it.
    """
    found = {}
    for name in run.home.names():
        with suppress(WarehouseError):
            if name != run.name and run.home.store(name).is_launched:
                found[name] = load_related(run.home, name)
    return found


def earlier_phase_settings(run: RunContext) -> dict[str, Experiment]:
    """The settings of the ramp's earlier phases by name, starting with the first."""
    phases: dict[str, Experiment] = {}
    name = run.spec.design.follows
    while name and name not in phases:
        phases[name] = load_related(run.home, name)
        name = phases[name].design.follows
    return dict(reversed(phases.items()))


def earlier_phases(run: RunContext) -> list[Phase]:
    specs = earlier_phase_settings(run)
    next_starts = [spec.start for spec in (*specs.values(), run.spec)][1:]
    return [
        Phase(experiment=name, start=spec.start, end=min(spec.end, until - dt.timedelta(1)))
        for (name, spec), until in zip(specs.items(), next_starts, strict=True)
    ]


def known_gaps(run: RunContext) -> list[dt.date]:
    """The experiment's known gaps, and those of its earlier phases, whose days it reads too."""
    theirs = {day for spec in earlier_phase_settings(run).values() for day in spec.known_gaps}
    return [*run.spec.known_gaps, *sorted(theirs - {*run.spec.known_gaps})]


def later_phases(name: str, launched: dict[str, Experiment]) -> list[str]:
    """The names of the launched phases that follow this one, in order."""
    following = {spec.design.follows: other for other, spec in launched.items()}
    phases = []
    while name in following:
        phases.append(name := following.pop(name))
    return phases


def require_next_phase(run: RunContext) -> None:
    """Refuse a branch in a ramp, since two branches would give the same units different
    variants.
    """
    if not (parent := run.spec.design.follows):
        return
    file = run.home.experiment_file(run.name)
    if later := later_phases(parent, launched_others(run)):
        raise LaunchError(
            f"{file}: {parent} is already followed by {later[0]}, whose new units this would draw "
            f"again. Write `follows: {later[-1]}`."
        )
    if run.spec.start <= (start := load_related(run.home, parent).start):
        raise LaunchError(
            f"{file}: it follows {parent}, which starts on {start}, so it must start later than "
            "that. Move `start` and `end`."
        )


def names_to_avoid(run: RunContext) -> list[str]:
    """The experiments whose clusters it must not use: those under `apart_from`, and live related
    ones.

    A related experiment is live from its launch until it is retired. Dates do not matter, since
    `end` can be moved, and a platform serves an assignment past it.
    """
    launched, own = launched_others(run), earlier_phase_settings(run)
    linked = sorted(_linked_names(run, launched) & launched.keys())
    live = [name for name in linked if not run.home.store(name).is_retired]
    return [name for name in dict.fromkeys([*run.spec.design.apart_from, *live]) if name not in own]


def overrun_warnings(name: str, spec: Experiment, next_start: dt.date) -> list[str]:
    """A warning, if a phase ends after the next one has started."""
    warning = (
        f"{name} runs until {spec.end}, but from {next_start} its ramp treats more units than its "
        f"analysis assumes. Set its `end` to {next_start - dt.timedelta(1)}."
    )
    return [warning] if spec.end >= next_start else []


def overrun_of_next_phase(run: RunContext) -> list[str]:
    launched = launched_others(run)
    later = later_phases(run.name, launched)
    return overrun_warnings(run.name, run.spec, launched[later[0]].start) if later else []


def _linked_names(run: RunContext, launched: dict[str, Experiment]) -> set[str]:
    """The experiments that `follows` and `apart_from` link it to, directly or through others.

    A draft counts only if the links lead to it, and not if it merely names one of these.
    """
    lenders = {name: spec.design.upstream_experiments for name, spec in launched.items()}
    lenders[run.name] = run.spec.design.upstream_experiments
    linked, waiting = set(), [run.name]
    while waiting:
        if (name := waiting.pop()) in linked:
            continue
        linked.add(name)
        if name not in lenders:
            with suppress(InterferenceError):
                lenders[name] = load_related(run.home, name).design.upstream_experiments
        waiting += lenders.get(name, [])
        waiting += [other for other, named in lenders.items() if name in named]
    return linked
