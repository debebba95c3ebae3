"""Finding or starting Spark. A context that we did not start is never reconfigured or stopped."""

import os
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyspark

from interference_pipeline.errors import InputError
from interference_pipeline.progress import show_notes
from interference_pipeline.spec import Spark

DEFAULT_OPTIONS = {
    "spark.app.name": "interference-pipeline",
    "spark.driver.maxResultSize": "0",
    # A task goes to the executor that has its shards if that one is free, and waits for none.
    "spark.locality.wait": "0s",
    "spark.task.maxDirectResultSize": "32m",
    "spark.log.level": "ERROR",
    "spark.ui.showConsoleProgress": "false",
}
QUICK_JAVA = "-XX:TieredStopAtLevel=1"
"""Java only carries bytes here, so its optimizing compiler would take cores and gain nothing."""
LOCAL_OPTIONS = {
    "spark.driver.defaultJavaOptions": QUICK_JAVA,
    "spark.executor.defaultJavaOptions": QUICK_JAVA,
    "spark.broadcast.compress": "false",
    "spark.broadcast.checksum": "false",
    "spark.python.unix.domain.socket.enabled": "true",
    # A socket's path has room for about a hundred characters.
    "spark.python.unix.domain.socket.dir": "/tmp",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.master.rest.enabled": "false",
}
NO_CONNECT = (
    "`engine: spark` does not run on Spark Connect ({}), which has no broadcast variables. Use the "
    "full pyspark 4 with a master such as spark://HOST:7077 in spark.yaml, or `engine: local`."
)


def require_classic_spark(settings: Spark) -> None:
    """Refuse Spark Connect, and a pyspark older than 4."""
    if int(pyspark.__version__.partition(".")[0]) < 4:
        raise InputError(
            f"`engine: spark` needs pyspark 4, and this is pyspark {pyspark.__version__}. "
            'In the project: pip install ".[spark]"'
        )
    options = settings.settings
    signs = {
        f"the master {settings.master.partition(';')[0]}": settings.master.startswith("sc://"),
        "the setting spark.remote": "spark.remote" in options,
        "the setting spark.api.mode": options.get("spark.api.mode", "").lower() == "connect",
        "SPARK_REMOTE is set": "SPARK_REMOTE" in os.environ,
        "this process has such a session": "SPARK_CONNECT_MODE_ENABLED" in os.environ,
        "only its client is installed": not hasattr(pyspark, "SparkContext"),
    }
    for sign, is_there in signs.items():
        if is_there:
            raise InputError(NO_CONNECT.format(sign))


@contextmanager
def spark_context(settings: Spark) -> Iterator["pyspark.SparkContext"]:
    """The process's running Spark context, or a new one that stops when the block ends."""
    # No public name tells of a context without starting one.
    if context := pyspark.SparkContext._active_spark_context:
        note = f"Spark already runs in this process, on {context.master}, and is used as it is."
        if settings != Spark():
            note += " Your master and settings have no effect."
        show_notes([note])
        yield context
        return
    context = _start_context(settings)
    try:
        yield context
    finally:
        context.stop()


def _start_context(settings: Spark) -> "pyspark.SparkContext":
    # Imported here, since the installs that `require_classic_spark` refuses may lack these modules.
    from py4j.protocol import Py4JError
    from pyspark.errors import PySparkException

    java_home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=Path(java_home, "bin") if java_home else None):
        raise InputError(
            "`engine: spark` needs Java 17 or later. Install it, or point JAVA_HOME at it."
        )
    options = DEFAULT_OPTIONS | {"spark.driver.memory": driver_heap()}
    if settings.master.startswith("local"):
        os.environ.update(SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        options |= LOCAL_OPTIONS
    try:
        conf = pyspark.SparkConf().setAll([*(options | settings.settings).items()])
        # pyspark warns about pandas 3, although we never hand it a pandas frame.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return pyspark.SparkContext(settings.master, conf=conf)
    except (Py4JError, PySparkException) as error:
        reason = " ".join(str(error).splitlines()[:2])
        raise InputError(
            f"Spark did not start ({reason}). Check spark.yaml, and that Java is 17 or later."
        ) from None


def driver_heap() -> str:
    """The size of Java's heap: a third of the memory.

    Java needs about a quarter of what the driver does, so any job that fits has enough.
    """
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return f"{max(1024, memory // 3 >> 20)}m"
