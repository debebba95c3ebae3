"""Which experiments the daily analysis takes."""

import datetime as dt

from interference_pipeline.errors import InterferenceError
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.lifecycle.stages import interference_test, outcomes
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Store

WATCHED_AFTER_FINAL = dt.timedelta(days=7)


def is_due(home: Home, name: str, now: dt.datetime) -> bool:
    """Launched, begun, and not yet final for a week. A broken file is due: its run will say so."""
    store = home.store(name)
    if not (store.launch() and home.experiment_file(name).exists()):
        return False
    final_since = _final_since(store)
    watching = final_since is None or now <= final_since + WATCHED_AFTER_FINAL
    try:
        spec = Run.of(home, name).spec
    except InterferenceError:
        return watching
    read = store.latest(outcomes.STAGE.name)
    extended = read is not None and outcomes.Settings.model_validate(read.settings).end != spec.end
    return spec.activity is not None and spec.start <= now.date() and (watching or extended)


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
