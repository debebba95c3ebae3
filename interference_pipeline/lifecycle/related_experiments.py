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

    An experiment whose launch record is damaged is left out, and `verify` reports it.
    """
    specs = {}
    for name in run.home.names():
        with suppress(WarehouseError):
            if name != run.name and run.home.store(name).is_launched:
                specs[name] = load_related(run.home, name)
    return specs


def earlier_phase_settings(run: RunContext) -> dict[str, Experiment]:
    """The settings of the ramp's earlier phases by name, starting with the first."""
    phases: dict[str, Experiment] = {}
    name = run.spec.design.follows
    while name and name not in phases:
        phases[name] = load_related(run.home, name)
        name = phases[name].design.follows
    return dict(reversed(phases.items()))


def earlier_phases(run: RunContext) -> list[Phase]:
    """The ramp's earlier phases, each cut short where the next one starts."""
    specs = earlier_phase_settings(run)
    next_starts = [spec.start for spec in (*specs.values(), run.spec)][1:]
    return [
        Phase(experiment=name, start=spec.start, end=min(spec.end, until - dt.timedelta(1)))
        for (name, spec), until in zip(specs.items(), next_starts, strict=True)
    ]


def known_gaps(run: RunContext) -> list[dt.date]:
    """The known gaps of the experiment and of its earlier phases, whose days are read too."""
    earlier_gaps = {day for spec in earlier_phase_settings(run).values() for day in spec.known_gaps}
    return [*run.spec.known_gaps, *sorted(earlier_gaps - {*run.spec.known_gaps})]


def later_phases(name: str, launched_specs: dict[str, Experiment]) -> list[str]:
    """The names of the launched phases that follow this one, in order."""
    next_phase_of = {spec.design.follows: other for other, spec in launched_specs.items()}
    phases = []
    while name in next_phase_of:
        phases.append(name := next_phase_of.pop(name))
    return phases


def require_next_phase(run: RunContext) -> None:
    """Refuse a branch in a ramp, since two branches would give a unit different variants."""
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
    """The experiments whose clusters this one must not use.

    They are those under `apart_from`, and every related experiment that is launched and not
    retired. Dates do not matter, since `end` can be moved, and a platform serves an assignment past
    its end.
    """
    launched_specs, own_phases = launched_others(run), earlier_phase_settings(run)
    linked_names = sorted(_linked_names(run, launched_specs) & launched_specs.keys())
    live_names = [name for name in linked_names if not run.home.store(name).is_retired]
    names = dict.fromkeys([*run.spec.design.apart_from, *live_names])
    return [name for name in names if name not in own_phases]


def overrun_warnings(name: str, spec: Experiment, next_start: dt.date) -> list[str]:
    """A warning, if a phase ends after the next one has started."""
    warning = (
        f"{name} runs until {spec.end}, but from {next_start} its ramp treats more units than its "
        f"analysis assumes. Set its `end` to {next_start - dt.timedelta(1)}."
    )
    return [warning] if spec.end >= next_start else []


def overrun_of_next_phase(run: RunContext) -> list[str]:
    """A warning, if this experiment ends after its ramp's next phase has started."""
    specs = launched_others(run)
    phases = later_phases(run.name, specs)
    return overrun_warnings(run.name, run.spec, specs[phases[0]].start) if phases else []


def _linked_names(run: RunContext, specs: dict[str, Experiment]) -> set[str]:
    """The experiments that `follows` and `apart_from` link this one to, directly or not.

    A draft counts only if the links lead to that draft, and not if it merely names a linked
    experiment.
    """
    upstream = {name: spec.design.upstream_experiments for name, spec in specs.items()}
    upstream[run.name] = run.spec.design.upstream_experiments
    linked_names, to_visit = set(), [run.name]
    while to_visit:
        if (name := to_visit.pop()) in linked_names:
            continue
        linked_names.add(name)
        if name not in upstream:
            with suppress(InterferenceError):
                upstream[name] = load_related(run.home, name).design.upstream_experiments
        to_visit += upstream.get(name, [])
        to_visit += [other for other, names in upstream.items() if name in names]
    return linked_names
