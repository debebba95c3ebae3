"""Loading an experiment's settings, and which edits to them a launch forbids or flags."""

from collections.abc import Iterator

from pydantic import BaseModel

from interference_pipeline.arrays import stream_seed
from interference_pipeline.errors import InputError, LaunchError, suggest
from interference_pipeline.inputs.experiment_file import read_settings
from interference_pipeline.networks.kinds import require_supported
from interference_pipeline.record import as_json
from interference_pipeline.spec import Experiment
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import LaunchRecord

FROZEN = ("graph", "attributes", "design", "seed", "start", "baseline_days", "as_of")
"""The settings that cannot be edited after launch."""
KEPT_BY_A_RAMP = ("strata", "unit_arm", "unit_sample", "treated", "variants", "randomization")
"""The settings under `design` that all phases of a ramp share."""
FLAGGED = ("end", "analysis", "known_gaps", "settle_days")
"""The settings that can be edited after launch, at the price of a warning in the result."""
FLAGGED_ACTIVITY = ("timezone", "unit", "date", "where", "query", "event_id")
"""The settings under `activity` that are flagged too, as they can change what a metric means."""


def load_experiment(home: Home, name: str, launch: LaunchRecord | None) -> Experiment:
    """The settings, with `seed` and `baseline_days` filled in. Refuses edits to frozen settings."""
    if not (file := home.experiment_file(name)).is_file():
        raise home.missing_file_error(name)
    spec = read_settings(file, Experiment)
    require_supported(spec, file)
    if previous := _previous_phase(home, name, spec, launch):
        spec = _as_next_phase(spec, previous)
        if not launch and (edits := list(_ramp_edits(previous, spec))):
            raise LaunchError(
                f"{file}: a ramp keeps everyone's variant, and its phases must be alike, but since "
                f"{spec.design.follows} {'; '.join(edits)}. Undo that, or use `apart_from` in "
                "place of `follows` for another design on other units."
            )
    defaults = {"seed": stream_seed(0, name) % 10**9, "baseline_days": spec.days}
    if launch:
        defaults = {key: launch.experiment[key] for key in defaults}
    spec = spec.model_copy(
        update={key: value for key, value in defaults.items() if getattr(spec, key) is None}
    )
    if launch and (edits := list(design_edits(settings_at_launch(launch), spec, FROZEN))):
        raise LaunchError(
            f"{file}: {name} is launched, so its design is frozen, but {'; '.join(edits)}. Undo "
            "the edit. To enrol more units, copy the file under a new name and add `follows: "
            f"{name}` under `design`; for another test on other units, add `apart_from: [{name}]` "
            "instead."
        )
    return spec


def design_edits(old: Experiment, new: Experiment, keys: tuple[str, ...]) -> Iterator[str]:
    """The `differences` that a stored design cannot take. It can take one direction for another."""
    if old.graph.is_directed == new.graph.is_directed:
        graph = new.graph.model_copy(update={"direction": old.graph.direction})
        new = new.model_copy(update={"graph": graph})
    return differences(old, new, keys)


def _previous_phase(
    home: Home, name: str, spec: Experiment, launch: LaunchRecord | None
) -> Experiment | None:
    """The settings that a phase defaults to: the previous phase's, or its own once launched."""
    if not (parent := spec.design.follows):
        return None
    if record := launch or home.store(parent).launch():
        return settings_at_launch(record)
    require_known(home, name, parent)
    raise LaunchError(
        f"{home.experiment_file(name)}: it follows {parent}, which is not launched. Run "
        f"`interference launch {parent}` first."
    )


def require_known(home: Home, name: str, other: str) -> None:
    """Refuse the file of `name` unless `other`, which it refers to, is another experiment here."""
    others = [known for known in home.names() if known != name]
    if other not in others:
        problem = "itself" if other == name else f"{other!r}, which is no experiment of this home"
        raise InputError(
            f"{home.experiment_file(name)}: `design` names {problem}. {suggest(other, others)}"
        )


def _as_next_phase(spec: Experiment, previous: Experiment) -> Experiment:
    """The settings, with those that the file leaves out taken from the previous phase."""

    def inherit(current: BaseModel, earlier: BaseModel, keys: tuple[str, ...]) -> dict[str, object]:
        return {key: getattr(earlier, key) for key in keys if key not in current.model_fields_set}

    design = spec.design.model_copy(update=inherit(spec.design, previous.design, KEPT_BY_A_RAMP))
    baseline = inherit(spec, previous, ("baseline_days", "as_of"))
    return spec.model_copy(update=baseline | {"design": design})


def _ramp_edits(previous: Experiment, spec: Experiment) -> Iterator[str]:
    """A phrase for each setting that differs from the previous phase's, but must not."""
    yield from differences(previous.design, spec.design, KEPT_BY_A_RAMP, "design.")
    yield from differences(
        previous, spec, ("as_of", "attributes") if spec.attributes else ("as_of",)
    )


def changes_since(launch: LaunchRecord, spec: Experiment) -> list[str]:
    """The edits since the launch that are allowed, but that a reader of the result must know of."""
    before = settings_at_launch(launch)
    changes = list(differences(before, spec, FLAGGED))
    if spec.graph.is_directed:
        changes += differences(before.graph, spec.graph, ("direction",), "graph.")
    if before.primary != spec.primary:
        was = before.primary or "not set"
        changes.append(f"the primary metric was {was} and is now {spec.primary}")
    changes += _metric_changes(before, spec)
    if before.activity and spec.activity:
        changes += differences(before.activity, spec.activity, FLAGGED_ACTIVITY, "activity.")
    return changes


def _metric_changes(before: Experiment, spec: Experiment) -> Iterator[str]:
    """The edits to the metrics that decide: the primary one and the guardrails, then or now."""
    for name, new in (before.metrics | spec.metrics).items():
        old = before.metrics.get(name)
        if old and name in spec.metrics:
            if name == spec.primary or old.guardrail or new.guardrail:
                yield from differences(old, new, tuple(type(new).model_fields), f"metrics.{name}.")
        elif new.guardrail:
            yield f"the guardrail `metrics.{name}` was {'removed' if old else 'added'}"


def settings_at_launch(launch: LaunchRecord) -> Experiment:
    """The settings, read with today's defaults so that a changed default is not seen as an edit."""
    return Experiment.model_validate(launch.experiment)


def differences(
    old: BaseModel, new: BaseModel, keys: tuple[str, ...], prefix: str = ""
) -> Iterator[str]:
    """A phrase for each of these keys whose value differs, nested settings included."""
    for key in keys:
        was, now = getattr(old, key), getattr(new, key)
        if isinstance(was, BaseModel) and isinstance(now, BaseModel):
            yield from differences(was, now, tuple(type(now).model_fields), f"{prefix}{key}.")
        elif was != now:
            was, now = (_value_text(settings, key) for settings in (old, new))
            yield f"`{prefix}{key}` was {was} and is now {now}"


def _value_text(settings: BaseModel, key: str) -> str:
    # A setting at its default may be left out of the JSON.
    value = as_json(settings, key).get(key, getattr(settings, key))
    is_unset = value in (None, "") or (
        value in ([], {}) and value == type(settings).model_fields[key].default
    )
    return "not set" if is_unset else str(value)
