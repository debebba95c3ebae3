"""What a stage declares. The runner, Dagster's lineage and the warehouse's all come from this."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, Literal, TypeVar

from interference_pipeline.engines.base import Engine
from interference_pipeline.errors import LaunchError
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.lifecycle.loans import from_first_lender
from interference_pipeline.lifecycle.run import Run
from interference_pipeline.record import Record, as_json
from interference_pipeline.spec import Experiment, Source
from interference_pipeline.warehouse.store import Store
from interference_pipeline.warehouse.versions import Draft, Json, UpstreamVersion, Version

Settings = TypeVar("Settings", bound=Record)
Facts = TypeVar("Facts", bound=Record)
TheirSettings = TypeVar("TheirSettings", bound=Record)

FIRST_REVISION = "0.1.0"
"""The name under which every stage's first revision is in stored recipes and in Dagster."""


@dataclass(frozen=True)
class UserSource:
    """Something of the user's that stages read."""

    name: str
    description: str
    named_in: Callable[[Experiment], Sequence[Source | None]]
    may_go_after_launch: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage(Generic[Settings, Facts]):
    name: str
    description: str
    doing: str
    """Shown while it is built."""
    phase: Literal["design", "analysis", "report"]
    """A launch pins the design, and the analysis waits for the launch."""
    revision: int
    """Raise it whenever the same inputs and settings come to give another result."""
    reads: Sequence["AnyStage"] = ()
    reads_if_made: Sequence["AnyStage"] = ()
    sources: Sequence[UserSource] = ()
    is_needed: Callable[[Experiment], bool] = lambda _: True
    """The stages that read it do without it in an experiment that does not need it."""
    is_taken_over: Callable[[Experiment], bool] = lambda _: False
    """Whether it is not built, but taken as it is from the first experiment that the file names."""
    borrows: Callable[[Run], list[UpstreamVersion]] = lambda _: []
    """The versions that it reads of other experiments, one of each at most."""
    settings_model: type[Settings]
    facts_model: type[Facts]
    settings: Callable[[Run], Settings]
    build: Callable[["Work[Settings]"], Facts]
    """Writes the tables and returns the facts."""
    columns: Mapping[str, str | None] = field(default_factory=dict)
    """What each column of its main table holds."""
    checks: Mapping[str, str] = field(default_factory=dict)
    """What each of its own checks asks."""

    @property
    def revision_name(self) -> str:
        return FIRST_REVISION if self.revision == 1 else f"revision {self.revision}"

    def inputs(self, run: Run) -> list["AnyStage"]:
        """The stages that it reads in this experiment."""
        if self.is_taken_over(run.spec):
            return [stage for stage in self.reads if stage.is_taken_over(run.spec)]
        needed = [stage for stage in self.reads if stage.is_needed(run.spec)]
        return needed + [stage for stage in self.reads_if_made if run.store.latest(stage.name)]

    def loans(self, run: Run) -> list[UpstreamVersion]:
        if not self.is_taken_over(run.spec):
            return self.borrows(run)
        return [
            loan.model_copy(update={"whole": True}) for loan in from_first_lender(run, self.name)
        ]

    def sources_in(self, run: Run) -> Sequence[UserSource]:
        return () if self.is_taken_over(run.spec) else self.sources

    def settings_in(self, run: Run) -> Json:
        if self.is_taken_over(run.spec):
            return as_json(self.stored(run.home.open_upstream(self.loans(run)[0])).settings)
        return as_json(self.settings(run))

    def stored(self, version: Version) -> "Stored[Settings, Facts]":
        return Stored(self, version)

    def among(self, versions: Mapping[str, Version]) -> "Stored[Settings, Facts]":
        return self.stored(versions[self.name])

    def current(self, store: Store) -> "Stored[Settings, Facts]":
        if version := store.current(self.name):
            return self.stored(version)
        raise LaunchError(
            f"{store.name} has no {self.name} yet. Materialize it first, with `interference design "
            f"{store.name}` or `analyze`."
        )


AnyStage = Stage[Any, Any]


@dataclass(frozen=True)
class Stored(Generic[Settings, Facts]):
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
class Work(Generic[Settings]):
    """All that a stage may build from, so that any version can be recomputed from its manifest."""

    inputs: dict[str, Version]
    borrowed: dict[str, Version]
    """By experiment."""
    settings: Settings
    draft: Draft
    engine: Engine
    reader: Reader

    def input(self, stage: Stage[TheirSettings, Facts]) -> Stored[TheirSettings, Facts]:
        return stage.among(self.inputs)

    def optional_input(
        self, stage: Stage[TheirSettings, Facts]
    ) -> Stored[TheirSettings, Facts] | None:
        return self.input(stage) if stage.name in self.inputs else None
