"""A stage's declaration, from which the runner and both lineages (Dagster's, SQL's) follow."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, Literal, TypeVar

from interference_pipeline.engines.base import Engine
from interference_pipeline.errors import LaunchError
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.lifecycle.run import RunContext
from interference_pipeline.progress import show_step
from interference_pipeline.record import Record, as_json
from interference_pipeline.spec import Experiment, Source
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import Draft, Json, Manifest, UpstreamVersion, Version

Settings = TypeVar("Settings", bound=Record)
Facts = TypeVar("Facts", bound=Record)
InputSettings = TypeVar("InputSettings", bound=Record)

EDITED = "is older than the experiment file"
"""Why a version is outdated, when the settings have been edited since it was made."""
FIRST_REVISION = "0.1.0"
"""The name under which every stage's first revision is in stored recipes and in Dagster."""


@dataclass(frozen=True)
class UserSource:
    """One of the user's data sources that stages read, such as the graph."""

    name: str
    description: str
    named_in: Callable[[Experiment], Sequence[Source | None]]
    may_go_after_launch: bool = False
    """Whether the source's files may be deleted once the experiment is launched."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage(Generic[Settings, Facts]):
    """One asset of the lifecycle: what it reads, its settings, and how it is built.

    A stage's facts are the figures that a version's manifest holds beside the tables.
    """

    name: str
    description: str
    progress_label: str
    """The words that are shown while the stage is built."""
    group: Literal["design", "analysis", "report"]
    """A launch pins the design's stages, and the analysis's stages wait for the launch."""
    revision: int
    """The method's number. Raise it whenever the same inputs and settings give another result."""
    reads: Sequence["AnyStage"] = ()
    reads_if_made: Sequence["AnyStage"] = ()
    """Optional inputs: stages that are read only if they have a version."""
    sources: Sequence[UserSource] = ()
    is_needed: Callable[[Experiment], bool] = lambda _: True
    """Whether an experiment has this stage. If not, the stages that read it do without."""
    settings_model: type[Settings]
    facts_model: type[Facts]
    settings: Callable[[RunContext], Settings]
    build: Callable[["StageContext[Settings]"], Facts]
    """Writes the tables and returns the facts."""
    columns: Mapping[str, str | None] = field(default_factory=dict)
    """What each column of the stage's main table holds."""
    checks: Mapping[str, str] = field(default_factory=dict)
    """What each of the stage's own checks asks, by name."""

    @property
    def revision_name(self) -> str:
        return FIRST_REVISION if self.revision == 1 else f"revision {self.revision}"

    def inputs(self, run: RunContext) -> list["AnyStage"]:
        """The stages that this stage reads in this experiment."""
        required = [stage for stage in self.reads if stage.is_needed(run.spec)]
        return required + [stage for stage in self.reads_if_made if run.store.latest(stage.name)]

    def input_ids(self, run: RunContext) -> dict[str, str | None]:
        """The current version of each input, by stage; None for an input that has none."""
        return {stage.name: run.store.current_id(stage.name) for stage in self.inputs(run)}

    def sources_in(self, run: RunContext) -> Sequence[UserSource]:
        """The user's sources that the stage reads in this experiment."""
        return self.sources

    def settings_in(self, run: RunContext) -> Json:
        """The stage's settings in this experiment, as a manifest stores them."""
        return as_json(self.settings(run))

    def upstream(self, run: RunContext) -> list[UpstreamVersion]:
        """The versions of other experiments that the stage reads; see `upstream.SharedStage`."""
        return []

    def why_outdated(self, run: RunContext, manifest: Manifest, settings: Json) -> str | None:
        """Why a version with this manifest and these settings no longer fits the file, if so."""
        # Read through the model, so that a setting which a later release adds is not an edit.
        stored_settings = as_json(self.settings_model.model_validate(settings))
        return None if stored_settings == self.settings_in(run) else EDITED

    def make(self, context: "StageContext[Settings]", upstream: list[UpstreamVersion]) -> Json:
        """Write a version's tables into the context's draft, and give its facts."""
        show_step(self.progress_label)
        return as_json(self.build(context))

    def stored(self, version: Version) -> "StageOutput[Settings, Facts]":
        """The version, with its settings and facts typed."""
        return StageOutput(self, version)

    def among(self, versions: Mapping[str, Version]) -> "StageOutput[Settings, Facts]":
        """This stage's output, from versions by asset."""
        return self.stored(versions[self.name])

    def current(self, store: Store) -> "StageOutput[Settings, Facts]":
        """The stage's current output in the store. Raises LaunchError if there is none."""
        if version := store.current(self.name):
            return self.stored(version)
        raise LaunchError(
            f"{store.name} has no {self.name} yet. Materialize it first, with `interference design "
            f"{store.name}` or `analyze`."
        )


AnyStage = Stage[Any, Any]


@dataclass(frozen=True)
class StageOutput(Generic[Settings, Facts]):
    """A version, with its manifest read through its stage's models."""

    stage: Stage[Settings, Facts]
    version: Version

    @cached_property
    def settings(self) -> Settings:
        return self.stage.settings_model.model_validate(self.version.manifest.settings)

    @cached_property
    def facts(self) -> Facts:
        return self.stage.facts_model.model_validate(self.version.facts)


@dataclass(frozen=True)
class StageContext(Generic[Settings]):
    """All that a stage may build from, so that any version can be recomputed from its manifest."""

    inputs: dict[str, Version]
    upstream: dict[str, Version]
    """The other experiments' versions that the stage reads, by experiment."""
    settings: Settings
    draft: Draft
    engine: Engine
    reader: Reader

    def input(self, stage: Stage[InputSettings, Facts]) -> StageOutput[InputSettings, Facts]:
        return stage.among(self.inputs)

    def optional_input(
        self, stage: Stage[InputSettings, Facts]
    ) -> StageOutput[InputSettings, Facts] | None:
        return self.input(stage) if stage.name in self.inputs else None
