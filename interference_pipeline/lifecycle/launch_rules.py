"""An experiment's settings with their defaults filled in, and what a launch does to edits."""

from collections.abc import Iterator

from pydantic import BaseModel

from interference_pipeline.arrays import stream_seed
from interference_pipeline.errors import LaunchError
from interference_pipeline.inputs.experiment_file import read_settings
from interference_pipeline.record import as_json
from interference_pipeline.spec import Experiment
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Launch

FROZEN = ("graph", "design", "seed", "start", "baseline_days", "as_of")
FLAGGED = ("end", "analysis", "known_gaps", "settle_days")
FLAGGED_ACTIVITY = ("timezone", "unit", "date", "where", "query")
"""These can change what the primary metric means."""


def load_experiment(home: Home, name: str, launch: Launch | None) -> Experiment:
    """With `seed` and `baseline_days` set. After launch, an edit to a frozen setting is refused."""
    if not (file := home.experiment_file(name)).is_file():
        raise home.no_file(name)
    spec = read_settings(file, Experiment)
    defaults = {"seed": stream_seed(0, name) % 10**9, "baseline_days": spec.days}
    if launch:
        defaults = {key: launch.experiment[key] for key in defaults}
    spec = spec.model_copy(
        update={key: value for key, value in defaults.items() if getattr(spec, key) is None}
    )
    if launch and (edits := list(_differences(at_launch(launch), spec, FROZEN))):
        raise LaunchError(
            f"{file}: {name} is launched, so its design is frozen, but {'; '.join(edits)}. Undo "
            "the edit, or copy the file under a new name to start another experiment."
        )
    return spec


def changes_since(launch: Launch, spec: Experiment) -> list[str]:
    """Edits that are allowed, but that a reader of the result must know of."""
    before = at_launch(launch)
    changes = list(_differences(before, spec, FLAGGED))
    if before.primary != spec.primary:
        changes.append(
            f"the primary metric was {before.primary or 'not set'} and is now {spec.primary}"
        )
    elif spec.primary:
        old, new = before.metrics[spec.primary], spec.metrics[spec.primary]
        changes += _differences(old, new, tuple(type(new).model_fields), f"metrics.{spec.primary}.")
    if before.activity and spec.activity:
        changes += _differences(before.activity, spec.activity, FLAGGED_ACTIVITY, "activity.")
    return changes


def at_launch(launch: Launch) -> Experiment:
    """Read with today's defaults, so that a release which changes one is not seen as an edit."""
    return Experiment.model_validate(launch.experiment)


def _differences(
    old: BaseModel, new: BaseModel, keys: tuple[str, ...], prefix: str = ""
) -> Iterator[str]:
    for key in keys:
        was, now = getattr(old, key), getattr(new, key)
        if isinstance(was, BaseModel) and isinstance(now, BaseModel):
            yield from _differences(was, now, tuple(type(now).model_fields), f"{prefix}{key}.")
        elif was != now:
            was, now = (_shown(as_json(settings, key).get(key)) for settings in (old, new))
            yield f"`{prefix}{key}` was {was} and is now {now}"


def _shown(value: object) -> str:
    return "not set" if value in (None, []) else str(value)
