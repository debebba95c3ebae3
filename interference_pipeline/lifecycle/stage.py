"""What a stage is, and the one routine that turns any stage into a stored version."""

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version as installed_version

from interference_pipeline.engines.base import Engine
from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import InterferenceError, LaunchError
from interference_pipeline.inputs.files import fingerprint
from interference_pipeline.inputs.reader import Reader
from interference_pipeline.lifecycle.settings import load_experiment
from interference_pipeline.progress import announce, tell
from interference_pipeline.spec import Experiment, Source
from interference_pipeline.warehouse.files import digest
from interference_pipeline.warehouse.home import Home
from interference_pipeline.warehouse.store import Entry, Launch, Store
from interference_pipeline.warehouse.versions import Draft, Json, Manifest, Version

CODE_VERSION = installed_version("interference-pipeline")


class NotYet(InterferenceError):
    """There is nothing to analyze so far. Dagster skips the asset and says why."""


@dataclass(frozen=True)
class Work:
    """All that a stage may build from, so that any version can be recomputed from its manifest."""

    inputs: dict[str, Version]
    settings: Json
    draft: Draft
    engine: Engine
    reader: Reader


@dataclass(frozen=True)
class Stage:
    name: str
    doing: str
    inputs: Callable[["Run"], Sequence[str]]
    settings: Callable[["Run"], Json]
    build: Callable[[Work], Json]
    """Writes the tables and returns the facts."""
    sources: Callable[[Experiment], Sequence[Source | None]] = lambda _: ()


@dataclass(frozen=True)
class Materialized:
    version: Version
    entry: Entry
    how: str
    """computed, reused or pinned."""


@dataclass(frozen=True)
class Run:
    """An experiment as it stands now. Writing through it needs the lock that `running` holds."""

    home: Home
    store: Store
    spec: Experiment
    launch: Launch | None
    id: str = ""

    @classmethod
    def of(cls, home: Home, name: str, run_id: str = "") -> "Run":
        store = home.store(name)
        launch = store.launch()
        return cls(home, store, load_experiment(home, name, launch), launch, run_id)

    @property
    def name(self) -> str:
        return self.store.name

    def need(self, asset: str) -> Version:
        if version := self.store.current(asset):
            return version
        raise LaunchError(
            f"{self.name} has no {asset} yet. Materialize it first, with `interference design "
            f"{self.name}` or `analyze`."
        )

    def source_state(self, stage: Stage) -> str:
        sources = filter(None, stage.sources(self.spec))
        return digest([fingerprint(source.path, self.home.experiments) for source in sources])

    def materialize(self, stage: Stage, engines: Engines) -> Materialized:
        store, asset = self.store, stage.name
        if self.launch and asset in self.launch.versions and (entry := store.latest(asset)):
            return Materialized(self.need(asset), entry, "pinned")
        inputs = {name: self.need(name) for name in stage.inputs(self)}
        settings, sources = stage.settings(self), self.source_state(stage)
        recipe = digest([CODE_VERSION, {n: v.id for n, v in inputs.items()}, settings, sources])
        log = store.log(asset)
        known = next((entry for entry in reversed(log) if entry.recipe == recipe), None)
        if known and (version := store.find(asset, known.version)):
            how, notes, details = "reused", known.notes, known.details
        else:
            engine = engines[self.spec.engine]
            draft, manifest = build(self.home, store, stage, inputs, settings, engine, self.id)
            version = store.commit(draft, manifest)
            how, notes, details = "computed", draft.notes, draft.details
        tell(notes)
        entry = Entry(
            version=version.id,
            recipe=recipe,
            settings=settings,
            sources=sources,
            notes=notes,
            details=details,
            run_id=self.id,
            at=now(),
        )
        if not log or (log[-1].recipe, log[-1].version) != (recipe, version.id):
            store.record(asset, entry)
        return Materialized(version, entry, how)


@contextmanager
def running(home: Home, name: str, run_id: str = "") -> Iterator[Run]:
    """The launch record is read under the lock, so that no stage can slip past a launch."""
    home.require(name)
    home.stamp()
    with home.store(name).exclusive():
        yield Run.of(home, name, run_id)


def build(
    home: Home,
    store: Store,
    stage: Stage,
    inputs: dict[str, Version],
    settings: Json,
    engine: Engine,
    run_id: str,
) -> tuple[Draft, Manifest]:
    announce(stage.doing)
    draft, reader = store.new_draft(), Reader(home.experiments, store.new_draft().folder)
    facts = stage.build(Work(inputs, settings, draft, engine, reader))
    return draft, Manifest(
        asset=stage.name,
        inputs={name: version.id for name, version in inputs.items()},
        settings=settings,
        facts=facts,
        files=draft.files,
        code_version=CODE_VERSION,
        run_id=run_id,
        created=now(),
    )


def now() -> dt.datetime:
    return dt.datetime.now(dt.UTC)
