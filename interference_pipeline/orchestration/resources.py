"""The home and Spark, as Dagster resources."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import dagster as dg
from pydantic import Field, PrivateAttr

from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import (
    InterferenceError,
    NotReady,
    as_resource_error,
    is_interruption,
)
from interference_pipeline.lifecycle.operations.editor_schema import renew_schema
from interference_pipeline.lifecycle.operations.post_run import after_run
from interference_pipeline.lifecycle.operations.status import refresh_index
from interference_pipeline.lifecycle.run import RunContext, locked_run
from interference_pipeline.lifecycle.stages import DESIGN
from interference_pipeline.orchestration import partitions
from interference_pipeline.orchestration.site import Site
from interference_pipeline.progress import show_warnings
from interference_pipeline.spec import Spark
from interference_pipeline.warehouse.catalog import refresh_catalog
from interference_pipeline.warehouse.home import Home

PARTITION = "dagster/partition"
StepContext = dg.AssetExecutionContext | dg.OpExecutionContext


class SparkResource(dg.ConfigurableResource):  # type: ignore[type-arg]
    """For experiments with `engine: spark`. What is set here overrides the home's spark.yaml."""

    master: str | None = Field(default=None, description="The master URL; local[*] by default.")
    settings: dict[str, str] = Field(
        default={}, description="Spark settings, such as spark.executor.memory."
    )

    def resolved(self, home: Home) -> Spark:
        """The home's spark.yaml, with this resource's settings laid over it."""
        base = home.spark()
        return Spark(master=self.master or base.master, settings=base.settings | self.settings)


class Workspace(dg.ConfigurableResource):  # type: ignore[type-arg]
    """The home that holds the experiment files and the warehouse."""

    path: str | None = Field(
        default=None, description="By default INTERFERENCE_HOME, or else ./data."
    )
    spark: dg.ResourceDependency[SparkResource]
    defined_at: dg.ResourceDependency[Site]
    _engines: Engines = PrivateAttr()
    _steps: dict[tuple[str, str], dict[str, str | None]] = PrivateAttr()
    """By experiment and run: each step's error, or None."""

    @property
    def site(self) -> Site:
        return replace(self.defined_at, path=self.path)

    @property
    def engines(self) -> Engines:
        return self._engines

    def setup_for_execution(self, context: dg.InitResourceContext) -> None:
        self._engines, self._steps = Engines(lambda: self.spark.resolved(self.site.home)), {}
        if context.instance and context.run and (name := context.run.tags.get(PARTITION)):
            partitions.register_experiments(context.instance, self.site)
            # Before any step starts, since Dagster notes its inputs' versions then.
            partitions.observe_sources(context.instance, self.site, name, now=True)

    def teardown_after_execution(self, context: dg.InitResourceContext) -> None:
        self._show_stack_traces()
        self._engines.close()
        site, warnings = self.site, []
        try:
            for (name, run_id), steps in self._steps.items():
                if name in site.home.active_names():
                    warnings += after_run(site.home, name, run_id, steps, site.reports_url)
                    # Dagster has noted what these steps read, and would hold it against them.
                    store, is_design = site.home.store(name), any(s.name in steps for s in DESIGN)
                    if context.instance and is_design and store.is_launched:
                        partitions.show_as_pinned(context.instance, site, store)
            renew_schema(site.home)
            refresh_catalog(site.home)
            refresh_index(site.home)
        except InterferenceError as error:
            # The versions are safe, and the next command builds the catalog and the index again.
            dg.get_dagster_logger().warning(str(error))
        show_warnings(warnings)
        for warning in warnings:
            dg.get_dagster_logger().warning(warning)

    @contextmanager
    def failing_plainly(self) -> Iterator[None]:
        """`as_step_failure`, without the stack trace that Dagster shows under any failure.

        Only Python's own limit hides that. It holds for the whole process, so it is set only in
        our own Dagster, and only until the next step or the end of the run.
        """
        self._show_stack_traces()
        try:
            with as_step_failure():
                yield
        except dg.Failure:
            if self.defined_at.instance_is_in_home:
                sys.tracebacklimit = 0
            raise

    def _show_stack_traces(self) -> None:
        if self.defined_at.instance_is_in_home:
            vars(sys).pop("tracebacklimit", None)

    @contextmanager
    def running(self, context: StepContext, step: str) -> Iterator[RunContext]:
        """Lock the experiment for one step, and note how the step ends for the run's record."""
        name, run_id = context.partition_key, context.run.run_id
        steps = self._steps.setdefault((name, run_id), {})
        with self.failing_plainly():
            try:
                with locked_run(self.site.home, name, run_id) as run:
                    partitions.require_shared_home(context.instance, self.site, name, step)
                    yield run
            except BaseException as error:
                if is_interruption(error):
                    # An interruption is not recorded, so an earlier failure still stands.
                    del self._steps[name, run_id]
                else:
                    steps[step] = None if isinstance(error, NotReady) else _failure_text(error)
                raise
            steps[step] = None


def _failure_text(error: BaseException) -> str:
    """The text with which a step's failure is recorded."""
    user_error = error if isinstance(error, InterferenceError) else as_resource_error(error)
    return str(user_error) if user_error else f"{type(error).__name__}: {str(error)[:300]}"


@contextmanager
def as_step_failure() -> Iterator[None]:
    """Turn a user's mistake into a step failure that shows its message and is not retried."""
    try:
        yield
    except NotReady:
        raise
    except (InterferenceError, MemoryError) as error:
        raise dg.Failure(_failure_text(error), allow_retries=False) from None


def workspace_of(context: StepContext, site: Site) -> Workspace:
    """The running step's Workspace, whose resource key depends on the site."""
    workspace: Workspace = getattr(context.resources, site.scoped_name("workspace"))
    return workspace
