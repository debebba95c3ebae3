"""The engines of one run, each started only if an experiment asks for it."""

from collections.abc import Callable
from importlib.util import find_spec

from interference_pipeline.engines.base import Engine
from interference_pipeline.engines.local import LocalEngine
from interference_pipeline.errors import missing_extra
from interference_pipeline.spec import Spark


class Engines:
    """The engines by name, as in `engines["spark"]`."""

    def __init__(self, spark: Callable[[], Spark] = Spark) -> None:
        self._spark = spark
        self._engines: dict[str, Engine] = {"local": LocalEngine()}

    def __getitem__(self, name: str) -> Engine:
        if name not in self._engines:
            if find_spec("pyspark") is None:
                raise missing_extra("`engine: spark`", "spark")
            from interference_pipeline.engines.spark_context import require_classic_spark

            require_classic_spark(settings := self._spark())
            from interference_pipeline.engines.spark import SparkEngine

            self._engines[name] = SparkEngine(settings)
        return self._engines[name]

    def close(self) -> None:
        for engine in self._engines.values():
            engine.close()
