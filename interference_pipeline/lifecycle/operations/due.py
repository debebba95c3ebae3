"""Which experiments the daily analysis takes, and which have new data."""

import datetime as dt
from contextlib import suppress

from interference_pipeline.errors import InputError, InterferenceError
from interference_pipeline.lifecycle.freshness import (
    database_changed,
    database_states,
    named_sources,
    source_state,
    sources_changed,
)
from interference_pipeline.lifecycle.polling import poll
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.lifecycle.stages import (
    baseline_activity,
    exposures,
    interference_test,
    outcomes,
)
from interference_pipeline.record import digest
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Store

WATCHED_AFTER_FINAL = dt.timedelta(days=7)


def is_due(home: Home, name: str, now: dt.datetime) -> bool:
    """Whether an experiment is launched, has begun, and has not been final for over a week.

    An experiment with a broken file is due too, so that its run reports the fault.
    """
    store = home.store(name)
    if store.is_retired or not (store.launch() and home.experiment_file(name).exists()):
        return False
    final_since = _final_since(store)
    is_watched = final_since is None or now <= final_since + WATCHED_AFTER_FINAL
    try:
        spec = RunContext.of(home, name).spec
    except InterferenceError:
        return is_watched
    entry = store.latest(outcomes.STAGE.name)
    end_moved = bool(entry and outcomes.Settings.model_validate(entry.settings).end != spec.end)
    return spec.activity is not None and spec.start <= now.date() and (is_watched or end_moved)


def new_data_fingerprint(home: Home, name: str, now: dt.datetime) -> str | None:
    """A hash of a due experiment's sources if they have changed since they were read, or None.

    A database or an object store counts once two polls in a row have agreed.
    """
    if not is_due(home, name, now):
        return None
    run = RunContext.of(home, name)
    activity = outcomes.STAGE if run.store.latest(outcomes.STAGE.name) else baseline_activity.STAGE
    stages = [activity, exposures.STAGE] if run.spec.exposures else [activity]
    if not any(sources_changed(run, s, now=False) or database_changed(run, s) for s in stages):
        return None
    states: list[object] = []
    for sources in (stage.sources_in(run) for stage in stages):
        # An exposure log that does not exist yet must not hide new activity.
        with suppress(InputError):
            if not all(poll(run, source).is_settled for source in named_sources(run, sources)):
                return None
            states += [source_state(run, sources, now=False), *database_states(run, sources)]
    return digest(states) if states else None


def _final_since(store: Store) -> dt.datetime | None:
    """When the result became final at the length that the experiment now has."""
    looks = [
        (entry.at, interference_test.Settings.model_validate(entry.settings))
        for entry in store.log(interference_test.STAGE.name)
    ]
    since = None
    for at, settings in reversed(looks):
        if settings.waiting_for:
            break
        if settings.planned_days == looks[-1][1].planned_days:
            since = at
    return since
