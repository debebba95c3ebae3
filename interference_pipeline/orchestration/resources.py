"""The home and Spark, as Dagster resources."""

from collections.abc import Iterator
from contextlib import contextmanager

import dagster as dg
from pydantic import Field, PrivateAttr

from interference_pipeline.engines.choice import Engines
from interference_pipeline.errors import InterferenceError, NotYet
from interference_pipeline.lifecycle.run import Run, running
from interference_pipeline.spec import Spark
from interference_pipeline.warehouse.catalog import refresh_catalog
from interference_pipeline.warehouse.home import Home


class SparkResource(dg.ConfigurableResource):  # type: ignore[type-arg]
    """For experiments with `engine: spark`. What is set here overrides the home's spark.yaml."""

    master: str | None = Field(default=None, description="The master URL; local[*] by default.")
    settings: dict[str, str] = Field(
        default={}, description="Spark settings, such as spark.executor.memory."
    )

    def resolved(self, home: Home) -> Spark:
        saved = home.spark()
        return Spark(master=self.master or saved.master, settings=saved.settings | self.settings)


class Workspace(dg.ConfigurableResource):  # type: ignore[type-arg]
    """The home that holds the experiment files and the warehouse."""

    path: str | None = Field(
        default=None, description="By default INTERFERENCE_HOME, or else ./data."
    )
    spark: dg.ResourceDependency[SparkResource]
    _engines: Engines = PrivateAttr()

    @property
    def home(self) -> Home:
        return Home.at(self.path)

    @property
    def engines(self) -> Engines:
        return self._engines

    def setup_for_execution(self, context: dg.InitResourceContext) -> None:
        self._engines = Engines(lambda: self.spark.resolved(self.home))

    def teardown_after_execution(self, context: dg.InitResourceContext) -> None:
        self._engines.close()
        try:
            refresh_catalog(self.home)
        except InterferenceError as error:
            # The versions are safe, and the next command builds the catalog again.
            dg.get_dagster_logger().warning(str(error))

    @contextmanager
    def running(self, name: str, run_id: str) -> Iterator[Run]:
        """A user's mistake fails the step with its message, and is not retried."""
        try:
            with running(self.home, name, run_id) as run:
                yield run
        except NotYet:
            raise
        except InterferenceError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
